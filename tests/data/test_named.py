import functools
import hashlib
import http.server
import threading
from pathlib import Path

import pooch
import pytest

import torchbgc
from torchbgc.data import named

CONTENT = b"time,N\n1,100\n"


@pytest.fixture
def server(tmp_path, monkeypatch):
    """`osp` is served from this test's own folder."""
    Path("served").mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as own:
        threading.Thread(target=own.serve_forever, daemon=True).start()
        files = {"obs": ("obs.csv", hashlib.sha256(CONTENT).hexdigest())}
        monkeypatch.setitem(named.NAMED, "osp", named.Download(f"http://127.0.0.1:{own.server_port}/", files))
        monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("TORCHBGC_DATA", raising=False)
        yield Path("served/obs.csv")
        own.shutdown()


def test_a_download_is_cached(server):
    server.write_bytes(CONTENT)
    first = torchbgc.inspect("osp")
    server.unlink()
    assert torchbgc.inspect("osp") == first and first["variables"]["N"]["max"] == 100


def test_a_failed_download_says_what_to_put_where(server, monkeypatch):
    with pytest.raises(
        torchbgc.InputError, match="download failed.*osp/obs.csv in the folder that TORCHBGC_DATA"
    ):
        torchbgc.inspect("osp")
    server.write_bytes(b"something else")
    with pytest.raises(torchbgc.InputError, match="checksum is wrong"):
        torchbgc.inspect("osp")
    Path("own/osp").mkdir(parents=True)
    Path("own/osp/obs.csv").write_bytes(CONTENT)
    monkeypatch.setenv("TORCHBGC_DATA", "own")
    assert torchbgc.inspect("osp")["variables"]["N"]["count"] == 1
