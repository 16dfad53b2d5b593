import json

import numpy as np
import pytest
from helpers import LEFT_ARM, RIGHT_ARM

import robofot
from robofot import RobofotError, RobofotWarning

TIME = np.arange(6) * 0.25
ANGLES = np.round(np.arange(12).reshape(6, 2) * 0.11 - 0.3, 2)
ROWS = [f"{t},{a},{b}" for t, (a, b) in zip(TIME, ANGLES, strict=True)]
CLEAN = "\n".join(["time,hip,knee", *ROWS, ""])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAMPLES = list(zip(TIME.tolist(), ANGLES.tolist(), strict=True))


def table(header, line):
    return "\n".join([header, *(line(t, a, b) for t, (a, b) in SAMPLES)])


def records(record, lines=False):
    items = [record(t, angles) for t, angles in SAMPLES]
    return "\n".join(map(json.dumps, items)) if lines else json.dumps(items, indent=1)


def load_text(tmp_path, content, joints=None, **options):
    (tmp_path / "demo").write_bytes(content if isinstance(content, bytes) else content.encode())
    return robofot.load(tmp_path / "demo", joints, **options)


SAME_AS_CLEAN = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Données\n" + CLEAN).encode("cp1252"),
    "old newlines": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": "\n".join(",".join(f'"{c}"' for c in line.split(";")) for line in EUROPEAN.split()),
    "spaces after commas": CLEAN.replace(",", ", "),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Session 4, recorded in the big lab, by robot 2, on a Monday\n,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n,,\n\n"),
    "letter case": CLEAN.upper(),
    "commented header": "# made by savetxt\n# " + CLEAN,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "index column": table(",time,hip,knee", lambda t, a, b: f"{int(t * 4)},{t},{a},{b}"),
    "units row": table("time,hip,knee\nms,deg,deg", lambda t, a, b: f"{t * 1000},{np.degrees(a)},{np.degrees(b)}"),
    "units in names": table("Time (ms),hip [deg],knee_rad", lambda t, a, b: f"{t * 1000},{np.degrees(a)},{b}"),
    "dates": table("timestamp,hip,knee", lambda t, a, b: f"2024-05-31 14:02:{7 + t:06.3f},{a},{b}"),
    "nanoseconds": table("stamp,knee,hip", lambda t, a, b: f"{1700000000123456789 + int(t * 1e9)},{b},{a}"),
    "nested rostopic": table(
        "%time,field.id,field.state.header.frame_id,field.state.name0,field.state.name1,field.state.position0,"
        "field.state.position1,field.state.velocity0,field.state.velocity1,field.ok",
        lambda t, a, b: f"{int(t * 1e9)},7,base,knee,hip,{b},{a},9,9,1\n{int(t * 1e9)},7,base,finger,0.02,9,1",
    ),
    "json names": records(lambda t, q: {"t": t, "hip": q[0], "knee": q[1], "note": "fine"}),
    "json lines": records(lambda t, q: {"time": t, "arm": {"joints": {"knee": q[1], "hip": q[0]}}}, lines=True),
    "python literals": records(lambda t, q: {"time": t, "hip": q[0], "knee": q[1]}, lines=True).replace('"', "'"),
    "nested JointState": records(
        lambda t, q: {
            "a": {
                "header": {"stamp": {"secs": int(t), "nsecs": int(t % 1 * 1e9)}},
                "name": ["hip", "knee"],
                "position": q,
            }
        }
    ),
}


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_files_as_people_save_them_read_like_the_clean_one(tmp_path, form):
    (curve,) = load_text(tmp_path, SAME_AS_CLEAN[form], ["hip", "knee"])
    np.testing.assert_allclose(curve.time, TIME, atol=1e-9)
    np.testing.assert_allclose(curve.positions, ANGLES, atol=1e-12)
    assert {name.casefold() for name in load_text(tmp_path, SAME_AS_CLEAN[form])[0].joints} == {"hip", "knee"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows of numbers"),
        (CLEAN.replace("0.14", "oops"), "line 4: 'oops'"),
        (CLEAN.replace("0.14", "1_4"), "line 4: '1_4'"),
        (CLEAN.replace("0.14", '"1,400"'), "line 4.*decimals or thousands"),
        (CLEAN.replace("0.14", "0,14"), "line 4: has 4 cells"),
        (CLEAN + "9,0.5\n10,0.5,0.6", "line 8.*lacks knee"),
        (CLEAN + CLEAN, "line 8"),
        (CLEAN + "\n".join(ROWS), "line 8: the time runs backwards"),
        (CLEAN.replace("knee", "hip"), "two columns named 'hip'"),
        ('[{"time": 0, "joints": [1, 2]}, {"time": 1, "joi', "not valid JSON"),
        ('[{"time": 0, "joints": [1, 2]}, {"time": 1, "joints": [1]}]', "record 1"),
        ('[{"a": {"joints": [1]}, "b": {"joints": [2]}}]', "a.joints, b.joints"),
        ("[" + '{"a":' * 5000 + "1" + "}" * 5000 + "]", "limit"),
        ("{'a': __import__('os').getcwd()}\n{'a': 1}", "line 1: is not valid JSON"),
    ],
    ids=lambda value: value[:20],
)
def test_ambiguous_or_broken_text_is_refused_with_its_place(tmp_path, content, cause):
    with pytest.raises(RobofotError, match=f"demo.*{cause}"):
        load_text(tmp_path, content)


def test_an_oversized_file_is_refused_before_reading(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(RobofotError, match="past the limit"):
        robofot.load(tmp_path / "huge.csv")


def test_a_header_of_column_numbers_is_no_sample(tmp_path):
    (curve,) = load_text(tmp_path, ",0,1,2\n0,0.5,0.6,0.7\n1,0.5,0.6,0.8")
    np.testing.assert_array_equal(curve.positions, [[0.5, 0.6, 0.7], [0.5, 0.6, 0.8]])


def test_a_code_page_is_guessed_with_a_notice_for_tables_and_refused_for_json(tmp_path):
    with pytest.warns(RobofotWarning, match="Windows-1252"):
        assert load_text(tmp_path, CLEAN.replace("hip", "épaule").encode("cp1252"))[0].joints[0] == "épaule"
    with pytest.raises(RobofotError, match="Save it as UTF-8"):
        load_text(tmp_path, '[{"é": 1}, {"é": 2}]'.encode("cp1252"))


def test_an_episode_column_separates_recordings(tmp_path):
    found = load_text(tmp_path, "\n".join(["trial,time,hip,knee", *(f"{k},{row}" for k in "ab" for row in ROWS)]))
    assert [(curve.name, curve.joints, len(curve.time)) for curve in found] == [
        (f"demo/{k}", ("hip", "knee"), 6) for k in "ab"
    ]


@pytest.mark.parametrize(
    ("change", "notice"),
    [
        (lambda t, x: (t, 90 * x), "looks like degrees"),
        (lambda t, x: (t, (x + 2.8 + np.pi) % (2 * np.pi) - np.pi), "wraps around"),
        (lambda t, x: (t + (t > 1), x), "gap of 1.02 s"),
        (lambda t, x: (t, x + (t > 1)), "jumps"),
        (lambda t, x: (t, np.where(t == t[9], np.nan, x)), "NaN.*line 11"),
        (lambda t, x: (t, 0 * x), "never moves"),
    ],
)
def test_signs_of_faults_are_reported(tmp_path, change, notice):
    time = np.arange(100) / 50
    text = "time,hip\n" + "\n".join(f"{t},{x}" for t, x in zip(*change(time, np.sin(time)), strict=True))
    with pytest.warns(RobofotWarning, match=notice):
        assert len(load_text(tmp_path, text).findings) == 1


def test_degrees_wraps_and_idle_ends_are_fixed_on_request(tmp_path):
    degrees = np.r_[np.full(20, 150), np.linspace(150, 210, 21), np.full(30, 210)]
    text = "hip\n" + "\n".join(map(str, (degrees + 180) % 360 - 180))
    (curve,) = load_text(tmp_path, text, units="deg", unwrap=True, trim=True, rate=10)
    np.testing.assert_allclose(curve.positions[:, 0], np.radians(np.linspace(150, 210, 21)))
    assert curve.duration == 2


def test_a_folder_names_its_strays_and_its_bad_recording(tmp_path):
    for name in ("s1.txt", "s10.txt", "s2.txt"):
        (tmp_path / name).write_text(CLEAN)
    for name, content in {
        "notes.txt": "Recorded on day 3",
        "meta.json": '{"lab": 1}',
        "._s1.txt": "\0",
        "a.png": "x",
    }.items():
        (tmp_path / name).write_text(content)
    found = robofot.load(tmp_path)
    assert [curve.name for curve in found] == ["s1", "s10", "s2"]
    assert sorted(found.ignored) == ["a.png", "meta.json", "notes.txt"]
    (tmp_path / "s3.txt").touch()
    with pytest.raises(RobofotError, match=r"s3\.txt.*skip_bad"):
        robofot.load(tmp_path)
    with pytest.warns(RobofotWarning, match="Skipped s3"):
        assert len(robofot.load(tmp_path, skip_bad=True)) == 3


def test_mime_offers_either_arm_or_the_moving_one(tmp_path):
    for demo, arm in (("a", LEFT_ARM), ("b", RIGHT_ARM), ("c", LEFT_ARM)):
        lines = [dict.fromkeys([*RIGHT_ARM, "head_pan", *LEFT_ARM], 0.0) | dict.fromkeys(arm, k / 10) for k in range(4)]
        (tmp_path / demo).mkdir()
        (tmp_path / demo / "joint_angles.txt").write_text("\n".join(map(str, lines)))
    assert [f.recording for f in robofot.load(tmp_path, "left").findings if f.kind == "still"] == ["b"]
    assert [f.recording for f in robofot.load(tmp_path).findings if f.kind == "still right arm"] == ["a", "c"]
    moving = robofot.load(tmp_path, "moving", rate=50)
    assert moving[1].joints == tuple(LEFT_ARM) and moving[1].duration == 0.06
    np.testing.assert_array_equal(moving[1].positions[-1], 0.3 * np.array([-1, 1, -1, 1, -1, 1, -1]))
    with pytest.raises(RobofotError, match="Did you mean 'left_s0'"):
        robofot.load(tmp_path, ["lft_s0"])


@pytest.mark.parametrize(
    ("name", "options", "timed", "notice"),
    [
        ("alphabetical.csv", {}, True, ""),
        ("milliseconds_crlf.csv", {}, True, "milliseconds"),
        ("repeated_timestamps.csv", {}, True, "dropped 2"),
        ("rostopic.csv", {}, True, "skipped"),
        ("prefixed_no_time.txt", {}, False, "100 Hz"),
        ("mime", {}, False, "skipped"),
        ("no_header.txt", {"columns": ["time", *RIGHT_ARM]}, True, ""),
        ("no_header.txt", {"joints": range(1, 8)}, True, "read as the time"),
    ],
)
def test_odd_real_files(data, name, options, timed, notice):
    reference = np.loadtxt(data / "odd/clean.csv", delimiter=",", skiprows=1)
    found = robofot.load(data / "odd" / name, **{"joints": RIGHT_ARM, **options})
    np.testing.assert_array_equal(found[0].positions, reference[:, 1:])
    assert np.allclose(found[0].time, reference[:, 0]) == timed
    assert notice in " ".join(found.notices) and bool(notice) == bool(found.notices)


@pytest.mark.parametrize(
    ("name", "cause"), [("no_header.txt", "no names.*--columns"), ("short_rows.csv", "line 2.*right_s0.*right_w2")]
)
def test_odd_real_files_that_must_be_refused(data, name, cause):
    with pytest.raises(RobofotError, match=f"{name}.*{cause}"):
        robofot.load(data / "odd" / name, RIGHT_ARM)


def test_a_json_null_is_a_missing_value_and_a_list_is_an_error(tmp_path):
    lines = ['{"hip": 0.1, "knee": 0.2}', '{"hip": null, "knee": 0.3}', '{"hip": 0.2, "knee": 0.3}']
    with pytest.warns(RobofotWarning, match="NaN.*line 2"):
        np.testing.assert_array_equal(load_text(tmp_path, "\n".join(lines))[0].positions, [[0.1, 0.2], [0.2, 0.3]])
    with pytest.raises(RobofotError, match=r"line 2: \[1\] is not a number"):
        load_text(tmp_path, "\n".join(lines).replace("null", "[1]"))


def test_a_rostopic_export_whose_first_row_is_cut_short(tmp_path):
    header, rest = SAME_AS_CLEAN["nested rostopic"].split("\n", 1)
    (curve,) = load_text(tmp_path, f"{header}\n0,7\n{rest}", ["hip", "knee"])
    np.testing.assert_allclose(curve.positions, ANGLES)
