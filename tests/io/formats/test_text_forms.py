"""Text as other programs write it."""

import json

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from swing import (
    ANGLES,
    NAMES,
    ROWS,
    SENT,
    TIME,
    assert_is_the_motion,
    joined,
    lines,
    load,
    notices,
    numbered,
    table,
)

from robofot import RobofotError

CLEAN = table(("time", TIME), (NAMES, ANGLES))
RTDE = (numbered("target_q_{}"), SENT), (numbered("actual_q_{}"), ANGLES)
PLOTJUGGLER = joined("__time", "/js/header/stamp", [f"/js/{name}/position" for name in NAMES], "/imu/x")


def ros1_echo(t, s, ns, q, dq):
    return (
        f"header: \n  seq: 1\n  stamp: \n    secs: {s}\n    nsecs: {ns:9}\n  frame_id: ''\n"
        f"name: [{joined(NAMES[:4], separator=', ')},\n  {joined(NAMES[4:], separator=', ')}]\n"
        f"position: {q}\nvelocity: {dq}\neffort: []\n---"
    )


def ros2_echo(t, s, ns, q, dq):
    header = {"stamp": {"sec": s, "nanosec": ns}, "frame_id": ""}
    return yaml.safe_dump({"header": header, "name": NAMES, "position": q, "velocity": dq}, sort_keys=False) + "---"


def trajectory():
    points = [
        {"positions": q, "velocities": dq, "time_from_start": {"secs": int(t), "nsecs": ns}} for t, _, ns, q, dq in ROWS
    ]
    return {"joint_names": NAMES, "points": points}


def printed(values):
    return np.array2string(np.array(values), max_line_width=40)


WITH_NAMES = {
    "plotjuggler.csv": lines(PLOTJUGGLER, lambda t, s, ns, q, dq: joined(t + 5, s + t % 1, q, "")),
    "two topics.csv": lines(PLOTJUGGLER, lambda t, s, ns, q, dq: joined(t, t, q, "\n") + joined(t + 0.01, [""] * 8, 1)),
    "bagpy.csv": lines(
        joined("Time,header.seq,header.stamp.secs,header.stamp.nsecs,header.frame_id,name", numbered("position_{}")),
        lambda t, s, ns, q, dq: joined(s + t % 1, 3, s, ns, "", f'"{NAMES}"', q),
    ),
    "lists in cells.csv": lines(
        "time,header.seq,name,position,velocity", lambda t, s, ns, q, dq: f'{t},{int(8 * t)},"{NAMES}","{q}","{dq}"'
    ),
    "a row for each joint.csv": lines(
        "time,joint,position",
        lambda t, s, ns, q, dq: "\n".join(joined(t, name, angle) for name, angle in zip(NAMES, q, strict=True)),
    ),
    "two header rows.csv": lines(
        joined("", "position", [""] * 6, "velocity", [""] * 6) + "\n" + joined("time", NAMES, NAMES),
        lambda t, s, ns, q, dq: joined(t, q, dq),
    ),
    "ros2 echo, commas last.csv": lines("", lambda t, s, ns, q, dq: joined(s, ns, "", NAMES, q, "", "")),
    "ros2 echo.csv": lines("", lambda t, s, ns, q, dq: joined(s, ns, "", NAMES, q, dq)),
    "ros1 echo.txt": lines("WARNING: no messages received and simulated time is active.", ros1_echo),
    "ros2 echo.yaml": lines("", ros2_echo),
    "trajectory.yaml": yaml.safe_dump(trajectory()),
    "trajectory.json": json.dumps(trajectory()),
    "columns.json": json.dumps({"time": TIME.tolist(), **dict(zip(NAMES, ANGLES.T.tolist(), strict=True))}),
    "matrix with names.json": json.dumps({"t": TIME.tolist(), "joint_names": NAMES, "positions": ANGLES.tolist()}),
    "joint_angles.txt": CLEAN,
}
WITH_TIMES = {
    "rtde.csv": table(("timestamp", TIME + 900), *RTDE, separator=" "),
    "a list.csv": lines("time,joints", lambda t, s, ns, q, dq: f'{t},"{q}"'),
    "a list with no quotes.csv": lines("time,q,dq", lambda t, s, ns, q, dq: f"{t},{q},{dq}"),
    "a tuple.csv": lines("time;joint_angles", lambda t, s, ns, q, dq: f"{t};{tuple(q)}"),
    "no brackets.csv": lines("time,joints", lambda t, s, ns, q, dq: f"{t},{joined(q, separator=' ')}"),
    "printed arrays.csv": lines("time,q,qd", lambda t, s, ns, q, dq: f'{t},"{printed(q)}","{printed(dq)}"'),
    "reprs.csv": lines("time,q", lambda t, s, ns, q, dq: f'{t},"{np.array(q)!r}"'),
    "scalars.csv": lines("time,q", lambda t, s, ns, q, dq: f'{t},"{list(np.array(q))}"'),
    "lines.jsonl": lines("", lambda t, s, ns, q, dq: json.dumps({"t": t, "action": dq, "obs": {"qpos": q}})),
    "dumps.json": lines("", lambda t, s, ns, q, dq: json.dumps({"time": t, "q": q}, indent=2)),
    "times apart.json": json.dumps({"times": TIME.tolist(), "waypoints": [{"q": q} for q in ANGLES.tolist()]}),
    "on one line.log": lines("Connected to port: 30002", lambda t, s, ns, q, dq: f"t={t}s, q={q}, target q={dq}"),
    "on several.txt": lines("", lambda t, s, ns, q, dq: f"Time: {t}\nJoint angles: {printed(q)}\nTCP: {dq[:6]}\n"),
    "ros log.txt": lines("", lambda t, s, ns, q, dq: f"[INFO] [{s}.{ns:09}] [arm]: Joints: {tuple(q)}"),
    "stamps apart.txt": lines("", lambda t, s, ns, q, dq: f"{s}.{ns:09} \n position: {joined(q, separator=' ')}"),
    "time of day.txt": lines("", lambda t, s, ns, q, dq: f"2024-05-31 14:02:{t:06.3f} - joints: {q}"),
    "assigned.txt": f"times = {TIME.tolist()}\njoint_states = [\n" + lines("", lambda *row: f"  {row[3]},") + "]\n",
    "titled.txt": f"start q: {[0.5] * 7}\nstart q: {[0.6] * 7}\n" + table(("t", TIME), (numbered("q{}"), ANGLES)),
    "by time.json": json.dumps({str(t): {"q": q} for t, _, _, q, _ in ROWS}),
}
WITH_NEITHER = {
    "rtde.txt": table(*RTDE, separator=" "),
    "matrix.json": json.dumps(ANGLES.tolist()),
    "labelled.txt": lines("", lambda t, s, ns, q, dq: f"Joint Positions: {q}\n"),
    "bare.txt": lines("", lambda t, s, ns, q, dq: f"level: info, angles: {joined(q, separator=', ')}"),
    "waypoints.yaml": lines("arm:", lambda t, s, ns, q, dq: f"  waypoint_{int(8 * t)}: {q}"),
    "lists.txt": lines("", lambda t, s, ns, q, dq: q),
}
FORMS = WITH_NAMES | WITH_TIMES | WITH_NEITHER


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_motion_alone_or_in_a_folder(tmp_path, cli, name):
    expected = {"timed": name not in WITH_NEITHER, "joints": NAMES if name in WITH_NAMES else None}
    assert_is_the_motion(load(tmp_path, FORMS[name], name), **expected)
    windows = FORMS[name].replace("\n", "\r\n").encode("utf-16")
    assert_is_the_motion(load(tmp_path, windows, name), **expected)
    for path in (tmp_path, tmp_path / name):
        code, printed = cli("inspect", path)
        assert code == 0 and printed.startswith("1 recording(s)") and ("baxter" in printed) == (name in WITH_NAMES)


def test_bare_numbers_are_refused_with_the_option_that_reads_them(tmp_path):
    text = lines("", lambda t, s, ns, q, dq: joined(t, q, dq))
    with pytest.raises(RobofotError, match=r"no names.*--joints 1-7\."):
        load(tmp_path, text)
    assert_is_the_motion(load(tmp_path, text, joints="1-7"))


def test_two_lists_on_each_line_are_two_arms(tmp_path):
    found = load(tmp_path, lines("", lambda t, s, ns, q, dq: [q, q[::-1]]), "arms.txt")
    assert len(found) == 1 and found[0].positions.shape == (30, 14) and "(samples, arms, joints)" in notices(found)
    np.testing.assert_array_equal(found[0].positions[:, :7], ANGLES)


@pytest.mark.parametrize(
    "name", ["joint_angles.txt", "lines.jsonl", "a list.csv", "ros1 echo.txt", "ros2 echo.yaml", "on one line.log"]
)
def test_a_cut_last_line_is_dropped_with_a_notice(tmp_path, name):
    cut = FORMS[name][: FORMS[name].rindex(str(ANGLES[-1, 3]))]
    found = load(tmp_path, cut, name)
    np.testing.assert_array_equal(found[0].positions, ANGLES[:-1])
    assert "cut short" in notices(found)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", lines("t,q", lambda t, s, ns, q, dq: f"{t},{q[: 6 + (t != 1)]}"), "line 10: the list"),
        ("a.csv", lines("t,q", lambda t, s, ns, q, dq: f"{t},[{q[0]} {q[1]} ... {q[6]}]"), "Print arrays whole"),
        ("a.csv", FORMS["ros2 echo.csv"].replace(f"{ANGLES[2, 6]},", ""), "line 3"),
        ("a.yaml", FORMS["ros2 echo.yaml"].replace("name:", "name: {", 1), r"line \d+: is not valid YAML"),
        ("a.txt", FORMS["labelled.txt"].replace(f"{ANGLES[2, 6]}]", ""), "line 5: a list is not closed"),
        ("a.json", json.dumps([{"index": 0, "pose": q} for q in ANGLES.tolist()]), "set `topic`"),
        ("a.csv", lines("t,temp,grip_lost", lambda t, *_: f"{t},30.5,FALSE"), "looks like a joint"),
        ("a.yaml", "position: " + "[" * 99 + "1" + "]" * 99, "limit of 32"),
        ("a.yaml", "q: &0 [1, 2]\n" + "".join(f"a{n}: &{n + 1} [*{n}, *{n}]\n" for n in range(30)), "aliases"),
        ("a.json", json.dumps({key: {"angles": ANGLES[0].tolist()} for key in ("rest", "pick")}), "single poses"),
        ("a.csv", (joined(numbered("q{}", 10_001)) + "\n") + (joined([0.5] * 10_001) + "\n") * 5, "10,001 columns"),
        ("a.csv", "t,q\n" + f"0,{[0.5] * 10_001}\n" * 5, "past the limit of 10,000"),
    ],
    ids=lambda value: value[:16],
)
def test_what_cannot_be_read_rightly_is_refused_with_its_place(tmp_path, name, text, cause):
    with pytest.raises(RobofotError, match=f"{name}.*{cause}"):
        load(tmp_path, text, name)


def test_a_yaml_tag_runs_nothing(tmp_path):
    tagged = f"also: !!python/object/apply:os.mkdir ['{tmp_path / 'made'}']\n" + FORMS["trajectory.yaml"]
    assert_is_the_motion(load(tmp_path, tagged, "a.yaml"))
    assert not (tmp_path / "made").exists()


WRITERS = [
    lambda rows: "time,q\n" + "".join(f'{t},"{q}"\n' for t, q in rows),
    lambda rows: "time\tq\n" + "".join(f"{t}\t{np.array2string(np.array(q), 30, 17)}\n" for t, q in rows),
    lambda rows: "".join(json.dumps({"time": t, "q": q}) + "\n" for t, q in rows),
    lambda rows: "".join(f"time: {t}, joint angles: {q}\n" for t, q in rows),
    lambda rows: json.dumps({"time": [t for t, _ in rows], "q": [q for _, q in rows]}),
    lambda rows: "".join(yaml.safe_dump({"time": t, "position": q}) + "---\n" for t, q in rows),
]


@pytest.mark.parametrize("write", WRITERS)
@given(arrays(float, st.tuples(st.integers(3, 9), st.integers(4, 9)), elements=st.floats(-3, 3), unique=True))
def test_any_angles_come_back(tmp_path_factory, write, angles):
    (curve,) = load(tmp_path_factory.mktemp("any"), write(list(zip(TIME.tolist(), angles.tolist(), strict=False))), "a")
    np.testing.assert_allclose(curve.positions, angles, atol=1e-12)


@pytest.mark.parametrize("name", FORMS)
@given(st.integers(0, 1500), st.integers(0, 30), st.text("\n\t ,;:-.e09[]{}'\"#&*x", max_size=4))
def test_damaged_text_ends_in_a_result_or_our_error(tmp_path_factory, name, at, gone, added):
    text = FORMS[name][:at] + added + FORMS[name][at + gone :]
    try:
        found = load(tmp_path_factory.mktemp("damaged"), text, name)
    except RobofotError as error:
        assert name in str(error)
    else:
        assert all(np.isfinite(curve.positions).all() and (np.diff(curve.time) > 0).all() for curve in found)
