"""--keep-cameras: each frame of a mapped episode has the picture of the moment that it was mapped from."""

import json

import numpy as np
import pytest
from so_arm import CAMERA, episode, exported, numbers_in, write_set

import robofot

pytestmark = pytest.mark.usefixtures("blank_pictures")

STATE = "observation.state"


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return write_set(tmp_path_factory.mktemp("cameras") / "source", [episode(it) for it in range(8)], camera=CAMERA)


def transferred(cli, source, folder, camera=CAMERA, **differences):
    target = write_set(folder / "target", [episode(it, **differences) for it in range(20, 25)], camera=camera)
    code, printed = cli("transfer", source, target, "--units", "deg", "--keep-cameras", "-o", folder / "o")
    assert code == 0, printed
    return target, folder / "o/lerobot-v3", printed


def test_pictures_stay_in_step_across_calibrations_and_tempos(cli, source, tmp_path):
    camera = "observation.images.top"
    target, export, printed = transferred(cli, source, tmp_path, camera, offset=np.array([4, 2, -3, 2, 5]), tempo=1.4)
    assert "show the source's robot" in printed and "away from" not in printed and f"{CAMERA} as {camera}" in printed
    ours, theirs = (json.loads((it / "meta/info.json").read_text())["features"] for it in (export, target))
    assert all(ours[key] == feature for key, feature in theirs.items())
    for index, ((state,), (original,)) in enumerate(zip(exported(export, STATE), exported(source, STATE), strict=True)):
        frames = numbers_in(export / f"videos/{camera}/chunk-000/file-{index:03d}.mp4")
        assert len(frames) == len(state) > 1.2 * len(original) and (np.diff(frames) >= 0).all()
        assert np.abs(state[:, :5] - [4, 2, -3, 2, 5] - original[frames, :5]).mean() < 1.5
        assert np.mean((state[:, 5] > 25) == (original[frames, 5] > 25)) > 0.93


def test_a_moved_drop_is_warned_of(cli, source, tmp_path):
    *_, printed = transferred(cli, source, tmp_path, drop=55)
    distances = json.loads((tmp_path / "o/feasibility.json").read_text())["metres_from_pictures"]
    assert "away from their pictures" in printed and min(distances.values()) > 0.05


def test_a_trimmed_recording_keeps_its_own_frames_and_a_new_motion_has_none(source, tmp_path):
    found = robofot.load(source, calibration="degrees", trim=True)
    robofot.save(found[:1], tmp_path / "o", "lerobot", convention="own", keep_cameras=True)
    frames = numbers_in(tmp_path / f"o/videos/chunk-000/{CAMERA}/episode_000000.mp4")
    assert frames[0] > 5
    np.testing.assert_allclose(exported(tmp_path / "o", STATE)[0][0], exported(source, STATE)[0][0][frames], atol=1e-4)
    with pytest.raises(robofot.RobofotError, match="has no video to keep"):
        robofot.save(robofot.augment(None, found, 2), tmp_path / "new", "lerobot-v3", keep_cameras=True)


@pytest.mark.parametrize(
    ("damage", "said"), [("delete", "is missing"), ("cut", "cannot be decoded"), ("path", "does not say")]
)
def test_a_bad_video_is_named_and_nothing_is_written(cli, tmp_path, damage, said):
    own = write_set(tmp_path / "own", [episode(0)], camera=CAMERA)
    (video,), meta = own.glob("videos/*/*/*.mp4"), own / "meta/info.json"
    if damage == "delete":
        video.unlink()
    elif damage == "cut":
        video.write_bytes(video.read_bytes()[:2000])
    else:
        meta.write_text(meta.read_text().replace("videos/chunk", "../videos/chunk"))
    code, printed = cli("export", own, "--keep-cameras", "-o", tmp_path / "o")
    assert (code, said in printed, (tmp_path / "o").exists()) == (2, True, False)
