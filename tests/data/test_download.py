import gzip
import hashlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from automodel.data.download import Resource, fetch

CONTENT = bytes(range(256)) * 20
PACKED = gzip.compress(CONTENT)
RESOURCE = Resource("images", len(CONTENT), hashlib.md5(CONTENT).hexdigest())


@pytest.fixture
def server(monkeypatch):
    """A mirror on this machine. The first part of the path says how it behaves."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    finished = threading.Event()

    class Mirror(BaseHTTPRequestHandler):
        def do_GET(self):
            kind = self.path.split("/")[1]
            httpd.requests.append(kind)
            if kind == "silent":
                finished.wait(10)
            elif kind.isdigit():
                self.send_error(int(kind))
            else:
                bodies = {
                    "good": PACKED,
                    "cut": PACKED[:50],
                    "other": gzip.compress(CONTENT[::-1]),
                    "huge": bytes(99_999),
                }
                self.send_response(200)
                self.end_headers()
                self.wfile.write(bodies[kind])

        def log_message(self, *args):
            pass

    httpd = ThreadingHTTPServer(("127.0.0.1", 0), Mirror)
    httpd.requests, httpd.url = [], f"http://127.0.0.1:{httpd.server_port}"
    threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
    yield httpd
    finished.set()
    httpd.shutdown()
    httpd.server_close()


def test_bad_mirrors_are_passed_over_and_the_download_is_kept(server, tmp_path):
    kinds = ["403", "503", "silent", "cut", "other", "huge", "good"]
    mirrors = [f"{server.url}/{kind}/" for kind in kinds]
    for _ in range(2):
        assert fetch(RESOURCE, [tmp_path / "raw"], mirrors, timeout=1) == CONTENT
    assert server.requests == kinds
    assert [path.name for path in (tmp_path / "raw").iterdir()] == ["images"]


@pytest.mark.parametrize("damaged", [b"", CONTENT[:100], CONTENT[::-1]], ids=["empty", "truncated", "altered"])
def test_a_damaged_file_is_repaired(server, tmp_path, damaged):
    (tmp_path / "images").write_bytes(damaged)
    assert fetch(RESOURCE, [tmp_path], [f"{server.url}/good"], timeout=5) == CONTENT
    assert (tmp_path / "images").read_bytes() == CONTENT


@pytest.mark.parametrize(("name", "content"), [("images.gz", PACKED), ("images", PACKED), ("images.gz", CONTENT)])
def test_a_local_copy_is_read_packed_or_not(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert fetch(RESOURCE, [tmp_path / "raw", tmp_path], [], timeout=5) == CONTENT


def test_without_a_network_it_says_where_to_put_the_files_and_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "images").write_bytes(CONTENT[:100])
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(ValueError, match=r"(?s)damaged: 100 bytes.*refused.*Put images\.gz") as error:
            fetch(RESOURCE, [tmp_path], [f"http://127.0.0.1:{deaf.getsockname()[1]}"], timeout=5)
    assert str(tmp_path) in str(error.value)
    assert (tmp_path / "images").read_bytes() == CONTENT[:100]
