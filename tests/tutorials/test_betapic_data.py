"""The tutorials' data loader. Downloads come from a server on the loopback interface."""

import hashlib
import importlib.util
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

CONTENT = {"cube.fits": b"frames" * 100, "angles.fits": b"angles", "psf.fits": b"star"}


@pytest.fixture
def loader():
    path = Path(__file__).parents[2] / "tutorials" / "betapic.py"
    spec = importlib.util.spec_from_file_location("betapic_loader", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        body, fault = CONTENT[self.path[1:]], self.server.fault
        if fault == "silent":
            self.server.finished.wait()
            return
        self.send_response(404 if fault == "missing" else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write({"cut": body[:3], "altered": body.upper()}.get(fault, body))

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(loader, monkeypatch, tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.fault, server.finished = [], None, threading.Event()
        loader.SOURCE = f"http://127.0.0.1:{server.server_port}"
        loader.CHECKSUMS = {name: hashlib.sha256(b).hexdigest() for name, b in CONTENT.items()}
        monkeypatch.delenv("PYNPOINT_HSR_DATA", raising=False)
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.finished.set()
        server.shutdown()


def test_downloads_once_and_replaces_a_damaged_copy(loader, server):
    paths = loader.files()
    paths.psf.write_bytes(b"st")
    assert loader.files() == paths
    assert {path.name: path.read_bytes() for path in paths.psf.parent.iterdir()} == CONTENT
    assert server.requests == ["/cube.fits", "/angles.fits", "/psf.fits", "/psf.fits"]


@pytest.mark.parametrize(
    ("fault", "message"),
    [("missing", "404"), ("cut", "Incomplete"), ("altered", "checksum"), ("silent", "timed out")],
)
def test_failed_download_leaves_no_file(loader, server, tmp_path, fault, message):
    server.fault = fault
    if fault == "silent":
        loader.TIMEOUT = 0.1
    with pytest.raises(SystemExit, match=f"{message}.*--data"):
        loader.files()
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_local_folder_comes_first_and_is_never_written(loader, server, tmp_path, monkeypatch):
    monkeypatch.setenv("PYNPOINT_HSR_DATA", str(tmp_path))
    with pytest.raises(SystemExit, match="betapic.cube.fits is missing"):
        loader.files()
    for name, content in CONTENT.items():
        (tmp_path / name).write_bytes(content)
    assert loader.files(tmp_path).angles == tmp_path / "angles.fits"
    (tmp_path / "psf.fits").write_bytes(b"other")
    with pytest.raises(SystemExit, match="psf.fits differs"):
        loader.files(str(tmp_path))
    assert server.requests == []


def test_real_files_load_centred(loader, data_dir, betapic):
    data = loader.load(data_dir / "betapic")
    for name in ("cube", "parang", "psf"):
        np.testing.assert_array_equal(getattr(data, name), getattr(betapic, name))
    np.testing.assert_allclose(loader.load(data_dir / "betapic", planet=False).cube, betapic.empty)
