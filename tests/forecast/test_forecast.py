import numpy as np
import pytest
import torch
from helpers import arm_motions, mse, protocol_split, smooth_curves, stretched

import robofot
from robofot import Forecaster, RobofotError
from robofot.forecast import maml
from robofot.forecast.settings import MAMLSettings
from robofot.forecast.training import build

SOURCE, TARGET = smooth_curves(16), smooth_curves(12, seed=1)
NETWORKS = ["lstm", "anp", "ranp", "maml", "tl"]
TINY_AUTO = {"steps": 60, "hidden": 32, "curves": 40, "folds": 3}


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("output", ["offsets", "absolute"])
def test_networks_learn_repeat_and_reload(name, output, tmp_path):
    def fitted(seed, steps):
        return Forecaster(name, 6, 4, seed, output=output, steps=steps, hidden=32, stop_early=False).fit(
            TARGET[:6], pushed=TARGET[:6]
        )

    model, state = fitted(0, 150), torch.get_rng_state()
    assert mse(model, TARGET[:6]) < 0.6 * mse(Forecaster("hold-last", 6, 4).fit(TARGET), TARGET[:6])
    past = model.windows(TARGET[6:])[0]
    model.save(tmp_path / "weights.safetensors")
    np.testing.assert_array_equal(Forecaster.load(tmp_path / "weights.safetensors").predict(past), model.predict(past))
    first, again, other = (fitted(seed, 3).predict(past) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("name", ["anp", "ranp"])
def test_neural_processes_know_their_noise(name):
    noisy = np.random.default_rng(0).normal(0, [0.05, 0.2], (40, 30, 2))
    model = Forecaster(name, 4, 2, steps=120, output="absolute", hidden=16, stop_early=False).fit(noisy[:30])
    past, future = model.windows(noisy[30:])
    mean, deviation = model.predict(past, return_std=True)
    np.testing.assert_allclose(deviation.mean(axis=(0, 1)), [0.05, 0.2], rtol=0.15)
    assert np.mean(np.abs(future - mean) < 1.645 * deviation) == pytest.approx(0.9, abs=0.04)


def meta_problem(**settings):
    torch.manual_seed(0)
    settings = MAMLSettings(hidden=5, inner_steps=2, inner_learning_rate=0.3, **settings)
    network = build("maml", settings, 2, 4, 2).double()
    return network, settings, *torch.randn(2, 3, 5, 6, 2, dtype=torch.float64)


def meta_gradient(network, *rest):
    return torch.autograd.grad(maml.meta_loss(network, *rest), list(network.parameters()))


@pytest.mark.parametrize("backbone", ["mlp", "lstm"])
def test_meta_gradient_matches_finite_differences_and_first_order_does_not(backbone):
    network, *rest = meta_problem(backbone=backbone)
    first_order = meta_gradient(*meta_problem(backbone=backbone, first_order=True))
    for parameter, slope, rough in zip(network.parameters(), meta_gradient(network, *rest), first_order, strict=True):
        direction, values = torch.randn_like(parameter), []
        for step in (1e-6, -2e-6):
            parameter.data += step * direction
            values.append(maml.meta_loss(network, *rest).item())
        parameter.data += 1e-6 * direction
        numeric = (values[0] - values[1]) / 2e-6
        assert (slope * direction).sum().item() == pytest.approx(numeric, rel=1e-4, abs=1e-9)
        assert (rough * direction).sum().item() != pytest.approx(numeric, rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("backbone", ["mlp", "lstm"])
@pytest.mark.parametrize("first_order", [False, True])
def test_learn2learn_gives_the_same_meta_gradient(backbone, first_order):
    pytest.importorskip("learn2learn", reason="it builds on Python 3.10 only")
    engines = ("torch.func", "learn2learn")
    ours, theirs = (meta_gradient(*meta_problem(engine=e, backbone=backbone, first_order=first_order)) for e in engines)
    torch.testing.assert_close(ours, theirs, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("name", "settings"), [("maml", {}), ("maml", {"backbone": "lstm"}), ("tl", {})])
def test_every_parameter_adapts_and_the_pretrained_model_stays(name, settings):
    base = Forecaster(name, transfer="source", steps=3, hidden=8, **settings).fit(None, [SOURCE, SOURCE + 1])
    before = [parameter.clone() for parameter in base.module.parameters()]
    after = base.adapted(TARGET).module.parameters()
    assert not any(map(torch.equal, before, after))
    assert all(map(torch.equal, before, base.module.parameters()))


def test_a_lone_source_is_cut_into_tasks_of_similar_curves():
    tasks = maml.form_tasks([[*SOURCE[:4], *SOURCE[4:10] + 50]], 2, seed=0)
    assert sorted(map(len, tasks)) == [4, 6]


def test_clocks():
    curves = arm_motions("baxter", 3)  # 2, 2.5 and 3 s at 20 Hz
    counts = [len(Forecaster("linear", **clock).windows(curves)[0]) for clock in ({}, {"length": 50}, {"rate": 10})]
    assert counts == [41 + 51 + 61 - 57, 150 - 57, 21 + 26 + 31 - 57]
    model = Forecaster("lstm", rate=10, steps=2).fit(curves, source=SOURCE)
    assert model.predict(np.zeros((1, 10, 7))).shape == (1, 10, 7)


@pytest.mark.parametrize("demos", [1, 2, 5])
def test_auto_says_what_it_chose_and_reloads(demos, tmp_path):
    model = Forecaster("auto", **TINY_AUTO).fit(TARGET[:demos], source={"near": SOURCE, "far": smooth_curves(9, 5, 70)})
    assert sum(model.choice_.weights.values()) == pytest.approx(1)
    assert set(model.choice_.gains) == ({"near", "far"} if demos > 1 else set())
    assert "% joint network" in str(model.choice_) and "arm network with near" in model.choice_.weights
    assert mse(model, TARGET[5:]) < 0.3 * mse(Forecaster("constant-velocity").fit(TARGET), TARGET[5:])
    model.save(tmp_path / "auto.safetensors")
    loaded = Forecaster.load(tmp_path / "auto.safetensors")
    assert loaded.choice_ == model.choice_ and mse(loaded, TARGET) == mse(model, TARGET)


def test_auto_leaves_groups_out_together():
    assert Forecaster("auto", **TINY_AUTO).fit(TARGET[:4], groups="aabb").choice_.folds == 2


def test_auto_falls_back_on_the_filter_far_above_the_speeds_it_has_seen():
    model = Forecaster("auto", **TINY_AUTO).fit(TARGET[:5])
    fast = torch.tensor(50 * TARGET[5:, 10:20], dtype=torch.float32)
    candidates = model.module.candidates(fast)
    torch.testing.assert_close(candidates, candidates[:1].expand_as(candidates), atol=1e-2, rtol=0)


def test_the_recurrent_process_attends_by_what_it_has_read():
    process = Forecaster("ranp", steps=3, hidden=8, transfer="source").fit(None, SOURCE).module
    past = torch.tensor(SOURCE[:2, :10], dtype=torch.float32)
    first, second = process.attention(*process.states(process.scaling.features(past)))
    assert not torch.allclose(first, second, atol=1e-6)


def test_a_network_stops_early_on_noise_and_goes_on_where_there_is_more_to_learn():
    walks = np.random.default_rng(0).normal(size=(12, 100, 3)).cumsum(axis=1)
    stopped, overtrained = (
        Forecaster("lstm", steps=160, hidden=32, stop_early=stop).fit(walks[:4]) for stop in (True, False)
    )
    assert (stopped.steps_, overtrained.steps_) == (20, 160)
    assert mse(stopped, walks[4:]) < 0.8 * mse(overtrained, walks[4:])
    assert Forecaster("lstm", steps=40, hidden=16).fit(smooth_curves(60)).steps_ == 40


@pytest.mark.parametrize(("name", "transfer"), [("anp", "target"), ("ranp", "noise"), ("anp", "source")])
def test_the_90_percent_intervals_hold_on_real_recordings(real, name, transfer):
    train, test = protocol_split(stretched(real["g1"]), 102)
    model = Forecaster(name, transfer=transfer, steps=120).fit(train, stretched(real["pour"]))
    past, future = model.windows(test[:30])
    mean, deviation = model.predict(past, return_std=True)
    assert 0.8 < np.mean(np.abs(future - mean) < 1.645 * deviation) < 0.95


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: Forecaster("lstn"), "Did you mean 'lstm'"),
        (lambda: Forecaster("lstm", hiden=3), "Did you mean 'hidden'"),
        (lambda: Forecaster("lstm").predict(TARGET), "not fitted"),
        (lambda: Forecaster("lstm").fit(TARGET[:, :15]), "20 samples"),
        (lambda: Forecaster("linear").fit(TARGET).predict(TARGET), r"\(n, 10, 3\)"),
        (lambda: Forecaster("lstm", transfer="pooled").fit(TARGET, SOURCE[..., :2]), "2 joints"),
        (lambda: Forecaster.load(__file__), "damaged"),
    ],
)
def test_misuse_is_named(action, cause):
    with pytest.raises(RobofotError, match=cause):
        action()


@pytest.mark.parametrize(
    ("target", "figures"),
    [("pour", [43.110, 55.639, 29.753]), ("place", [3.795, 5.421, 2.632]), ("g1", [10.001, 9.328, 5.175])],
)
def test_baselines_reproduce_the_protocols_reference_figures(real, target, figures):
    splits = [protocol_split(stretched(real[target]), seed) for seed in range(5)]
    names = ("hold-last", "constant-velocity", "linear")
    found = [np.mean([mse(Forecaster(name).fit(train), test) for train, test in splits]) for name in names]
    np.testing.assert_allclose(1e3 * np.array(found), figures, atol=6e-4)


def test_the_papers_headline_an_absolute_lstm_gains_15_times_from_pushing(real):
    source, (train, test) = stretched(real["g1"]), protocol_split(stretched(real["pour"]), 0)
    raw = Forecaster("lstm", output="absolute", transfer="source").fit(train, source)
    pushed = Forecaster("lstm", output="absolute", transfer="source").fit(
        None, robofot.FOT().fit_transform(source, train)
    )
    assert mse(raw, test) > 15 * mse(pushed, test)


@pytest.mark.parametrize("name", [*NETWORKS, "auto"])
def test_each_predictor_with_augment_halves_the_filters_error_on_real_pours(real, name):
    train, test = protocol_split(stretched(real["pour"]), 100)
    model = Forecaster(name, steps=200).fit(train, source=stretched(real["g1"]))
    assert mse(model, test) < 0.5 * mse(Forecaster("linear").fit(train), test)


def test_a_related_source_lowers_the_error_on_held_out_real_recordings(real):
    picks = stretched(real["g1"])[np.random.default_rng(100).permutation(100)]
    five, test = picks[:5], picks[65:]
    source = picks[5:65, :, ::-1] * [1.2, -0.8, 1, -1.1, 0.9, 1.3, -1] + 0.5  # as if from another robot
    ours, control = (Forecaster("auto", steps=300, folds=3).fit(five, given) for given in (source, None))
    assert mse(ours, test) < 0.9 * mse(control, test)


def test_a_neural_process_stops_and_calibrates_on_one_set_of_validation_runs(monkeypatch):
    built = []
    monkeypatch.setattr("robofot.forecast.training.build", lambda *given: built.append(build(*given)) or built[-1])
    walks = np.random.default_rng(0).normal(size=(5, 60, 2)).cumsum(axis=1)
    model = Forecaster("anp", transfer="target", steps=80, hidden=16).fit(walks)
    assert len(built) == 3 + 1 and model.steps_ < 80
    assert (float(model.module.added_variance), float(model.module.shrinkage)) != (0, 1)
