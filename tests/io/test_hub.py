"""hf:// addresses, against a loopback server that answers as the Hub documents. The real Hub is never asked."""

import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
import yaml
from helpers import arm_motions, edit
from so_arm import CAMERA, episode, numbers_in, write_set

import robofot

COMMIT = "c0" * 20


class Hub(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def do_GET(self):
        parts = unquote(urlsplit(self.path).path).removeprefix("/api").split("/")[2:]
        folder, rest = self.server.root.joinpath(*parts[:2]), parts[2:]
        if len(parts) < 2 or not folder.is_dir():
            return self.answer(404, X_Error_Code="RepoNotFound")
        if rest[1:2] not in ([], ["main"], [COMMIT]):
            return self.answer(404, X_Error_Code="RevisionNotFound")
        if self.path.startswith("/api"):
            files = [{"rfilename": it.relative_to(folder).as_posix()} for it in folder.rglob("*") if it.is_file()]
            return self.answer(200, json.dumps({"id": "/".join(parts[:2]), "sha": COMMIT, "siblings": files}).encode())
        body = folder.joinpath(*rest[2:]).read_bytes()
        self.server.sent += ["/".join(rest[2:])] * (self.command == "GET")
        return self.answer(200, body, ETag=f'"{hashlib.sha256(body).hexdigest()}"', X_Repo_Commit=COMMIT)

    do_HEAD = do_GET


@pytest.fixture
def hub(tmp_path, monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Hub)
    server.root, server.sent = tmp_path / "hub", []
    monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_only_what_is_needed_is_fetched_and_only_once(hub, cli, tmp_path):
    tasks = ["left", "right", "left"]
    own = write_set(hub.root / "lab/picks", [episode(seed) for seed in range(3)], tasks=tasks, camera=CAMERA)
    (found,) = robofot.load("hf://lab/picks", task="right")
    np.testing.assert_array_equal(found.positions, robofot.load(own)[1].positions)
    assert [name for name in hub.sent if not name.startswith("meta/")] == ["data/chunk-000/episode_000001.parquet"]
    assert len(robofot.load("hf://datasets/lab/picks@main")) == 3 and not any("videos" in name for name in hub.sent)
    assert cli("export", "hf://lab/picks", "--task", "right", "--keep-cameras", "-o", tmp_path / "o")[0] == 0
    assert len(numbers_in(next(tmp_path.glob("o/*/videos/*/*/*.mp4")))) == len(found.time)
    assert sum("videos" in name for name in hub.sent) == 1 and len(hub.sent) == len(set(hub.sent))
    hub.shutdown()
    hub.server_close()
    with pytest.warns(robofot.RobofotWarning, match="cannot be reached"):
        assert len(robofot.load("hf://lab/picks")) == 3


def test_an_address_works_in_a_card_and_for_other_formats(hub, cli, project):
    robofot.save(arm_motions("baxter", 7), hub.root / "lab/logs/baxter", "csv")
    (hub.root / "lab/logs/baxter/film.mp4").write_bytes(b"large")
    assert len(robofot.load("hf://lab/logs/baxter/demo03.csv")) == len(hub.sent) == 1
    assert cli("inspect", "hf://lab/logs/baxter", "--card", "datasets/mine.yaml")[0] == 0
    assert yaml.safe_load((project / "datasets/mine.yaml").read_text())["path"] == "hf://lab/logs/baxter"
    edit(project / "params.yaml", pairs=[{"source": "bins-bread", "target": "mine"}])
    edit(project / "datasets/bins-bread.yaml", simulate={"count": 2})
    assert [cli("stage", stage)[0] for stage in ("check", "simulate", "load")] == [0, 0, 0]
    assert len(robofot.load(project / "datasets/prepared/mine.h5")) == 7 and "baxter/film.mp4" not in hub.sent


@pytest.mark.parametrize(
    ("address", "said"),
    [
        ("hf://lab/absent", "no such data set"),
        ("hf://lab/picks@v9", "no such revision"),
        ("hf://lab/picks/other", "has no files there"),
        ("hf://lab", "like hf://owner/name"),
        ("hf://lab/picks/../x", "like hf://owner/name"),
    ],
)
def test_a_wrong_address_is_explained(hub, cli, address, said):
    write_set(hub.root / "lab/picks", [episode(0)])
    code, printed = cli("inspect", address)
    assert code == 2 and said in printed
