import io
import tarfile
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

FILES = {"set/1/a/joint_angles.txt": b'{"hip": 0.5}\n' * 900, "set/1/a/video.mp4": b"x" * 9000}


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


class Host(BaseHTTPRequestHandler):
    def do_GET(self):
        server, asked = self.server, self.headers["Range"]
        start = int(asked[6:-1]) if asked and server.ranges and self.headers["If-Range"] == server.tag else 0
        server.starts.append(start)
        self.send_response(404 if server.body is None else 206 if start else 200)
        body = server.body or b""
        self.send_header("ETag", server.tag)
        self.send_header("Content-Length", len(body) - start)
        self.send_header("Content-Range", f"bytes {start}-{len(body) - 1}/{len(body)}")
        self.end_headers()
        self.wfile.write(body[start:][: server.most])

    def log_message(self, *_):
        pass


@pytest.fixture
def host(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Host) as server:
        vars(server).update(
            body=zipped(FILES), most=None, ranges=True, starts=[], tag='"1"', card=tmp_path / "card.yaml"
        )
        server.card.write_text(f"url: http://127.0.0.1:{server.server_port}/set.zip\npath: deep/data\n")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def unpacked(tmp_path):
    return {path.name: path.read_bytes() for path in tmp_path.rglob("*.*") if path.suffix in (".txt", ".mp4", ".part")}


@pytest.mark.parametrize(("change", "last_start"), [({}, 3000), ({"ranges": False}, 0), ({"tag": '"2"'}, 0)])
def test_a_broken_download_resumes_where_it_can(host, cli, tmp_path, change, last_start):
    host.most = 1000
    code, printed = cli("download", host.card)
    assert code == 2 and "again to resume" in printed
    vars(host).update(most=None, **change)
    assert cli("download", host.card)[0] == 0
    assert host.starts == [0, 1000, 2000, last_start]
    assert unpacked(tmp_path) == {"joint_angles.txt": FILES["set/1/a/joint_angles.txt"]}


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (zipped(FILES | {"../joint_angles.txt": b""}), "outside the folder"),
        (zipped({"video.mp4": b""}), "no joint files"),
        (b"<html>Sign in</html>", "whole zip or tar"),
        (None, "404"),
    ],
    ids=["escape", "empty", "page", "missing"],
)
def test_a_bad_archive_unpacks_nothing(host, cli, tmp_path, body, cause):
    host.body = body
    code, printed = cli("download", host.card)
    assert code == 2 and cause in printed
    assert not list(tmp_path.rglob("*.txt"))


def test_links_in_a_tar_are_left_out(host, cli, tmp_path):
    buffer, link = io.BytesIO(), tarfile.TarInfo("a/joint_angles.txt")
    link.type, link.linkname = tarfile.SYMTYPE, "../../../card.yaml"
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(link)
        archive.addfile(tarfile.TarInfo("b/joint_angles.txt"))
    host.body = buffer.getvalue()
    assert cli("download", host.card)[0] == 0
    assert [path.parent.name for path in tmp_path.rglob("*.txt")] == ["b"]


def test_a_wrong_checksum_is_refused(host, cli):
    host.card.write_text(host.card.read_text() + "sha256: abc\n")
    assert "SHA-256" in cli("download", host.card)[1]
