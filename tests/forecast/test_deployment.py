"""A predictor on the robot: one window at a time, and as an ONNX file."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ROOT, arm_motions, shell, smooth_curves
from hypothesis import given
from hypothesis import strategies as st

from robofot import Forecaster

TINY = {"steps": 30, "hidden": 16}
TINY_AUTO = TINY | {"curves": 10, "folds": 2}
WITHOUT_TORCH = """import json, sys
sys.modules["torch"] = sys.modules["robofot"] = None
import numpy as np, onnxruntime
session = onnxruntime.InferenceSession(sys.argv[1])
print(json.dumps(session.run(["future"], {"past": np.load(sys.argv[2]).astype("float32")})[0].tolist()))"""
MOTIONS = [
    replace(c, positions=np.insert(c.positions, 2, 100 * (c.phase > 0.5), 1), joints=np.insert(c.joints, 2, "gripper"))
    for c in arm_motions("baxter", 4)
]


@pytest.fixture(scope="module", params=[(2, 1), (3, 4), (10, 10)])
def auto(request):
    return Forecaster("auto", *request.param, **TINY_AUTO).fit(smooth_curves(4), smooth_curves(6, seed=1))


@given(st.integers(0, 99), st.sampled_from([0, 1, 3, 1e4]), st.sampled_from([0, 1, 100]))
def test_one_window_gets_the_modules_numbers_however_fast_or_far(auto, seed, speed, shift):
    window = speed * smooth_curves(1, seed=seed)[:, 5 : 5 + auto.past] + shift
    wanted = auto.predict(np.repeat(window, 2, axis=0))[:1]
    np.testing.assert_allclose(auto.predict(window), wanted, atol=1e-4 * (1 + speed + shift))


def test_one_window_follows_a_refit_and_changed_weights():
    model = Forecaster("auto", **TINY_AUTO).fit(MOTIONS[:2])
    windows = model.windows(MOTIONS)[0][[9, 9]]
    found = [model.predict(windows[:1])]
    found.append(model.fit(MOTIONS[2:]).predict(windows[:1]))
    with torch.no_grad():
        model.module.arm.layers.biases[-1] += 1
    found.append(model.predict(windows[:1]))
    assert min(np.abs(np.diff(found, axis=0)).max(axis=(1, 2, 3))) > 1e-4
    np.testing.assert_allclose(found[-1], model.predict(windows)[:1], atol=1e-5)


@pytest.fixture
def runtime():
    pytest.importorskip("onnxscript", reason="it is in the onnx extra")
    return pytest.importorskip("onnxruntime", reason="it is in the dev extra")


@pytest.mark.parametrize(
    ("name", "settings"),
    [("linear", {}), ("lstm", TINY | {"output": "absolute"}), ("maml", TINY), ("anp", TINY), ("ranp", TINY)],
)
def test_onnx_runtime_gives_the_same_numbers(runtime, name, settings, tmp_path):
    model = Forecaster(name, 5, 3, rate=10, **settings).fit(MOTIONS)
    model.to_onnx(tmp_path / "model.onnx")
    session, past = runtime.InferenceSession(str(tmp_path / "model.onnx")), model.windows(MOTIONS)[0]
    for windows in (past, past[-1:]):
        *found, times = session.run(None, {"past": windows.astype(np.float32)})
        wanted = model.predict(windows, True) if name.endswith("anp") else [model.predict(windows)]
        np.testing.assert_allclose(found, wanted, atol=2e-5)
    np.testing.assert_allclose(times, np.arange(-4, 4) / 10, atol=1e-6)
    facts = {key: json.loads(value) for key, value in session.get_modelmeta().custom_metadata_map.items()}
    assert (facts["joints"], facts["rate"]) == (list(MOTIONS[0].joints), 10)
    assert str(ROOT).encode() not in (tmp_path / "model.onnx").read_bytes()


def test_the_command_exports_auto_to_where_torch_is_not(runtime, cli, tmp_path):
    model = Forecaster("auto", length=41, **TINY_AUTO).fit(MOTIONS)
    model.save(weights := tmp_path / "auto.safetensors")
    assert cli("onnx", weights, "-o", weights)[0] == 2 and Forecaster.load(weights)
    code, printed = cli("onnx", weights, "-o", tmp_path / "auto.onnx")
    assert code == 0 and "(windows, 10, 8)" in printed and f"{2.25 / 40} s apart" in printed
    np.save(tmp_path / "past.npy", past := model.windows(MOTIONS)[0][::7] * np.linspace(1, 4, 13)[:, None, None])
    found = shell(sys.executable, "-c", WITHOUT_TORCH, tmp_path / "auto.onnx", tmp_path / "past.npy")
    np.testing.assert_allclose(json.loads(found), model.predict(past), atol=2e-5, rtol=1e-6)
