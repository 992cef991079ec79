import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qs

import numpy as np
import pytest

from pynpoint_hsr import interpolate_conditions
from pynpoint_hsr.conditions import archive
from pynpoint_hsr.modules.obscon import ObsConInterpolationModule, load_conditions

from pipelines import run, store
from told import gives

TIMES = 57600 + np.array([40.0, 80.0]) / 86400
REPLY = b"""
Date time,Integration time [s],DIMM Seeing ["]
2016-07-31T00:00:00,60,0.7
2016-07-31T00:01:00,60,0.9

# A total of 2 records were found matching the provided criteria.
"""


@pytest.fixture
def server(monkeypatch):
    """An archive on loopback. `replies` maps a form to its answers; the last one is repeated."""
    state = SimpleNamespace(replies={}, requests=[])
    done = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            form = self.path.split("/")[-2]
            body = self.rfile.read(int(self.headers["Content-Length"])).decode()
            state.requests.append((self.path, {k: v[0] for k, v in parse_qs(body).items()}))
            queue = state.replies[form]
            reply = queue.pop(0) if len(queue) > 1 else queue[0]
            if reply == "silence":
                done.wait(10)
            elif isinstance(reply, tuple):
                self.send_response(reply[0])
                self.send_header("Location", reply[1])
                self.end_headers()
            elif isinstance(reply, int):
                self.send_error(reply)
            else:
                self.send_response(200)
                if reply == "broken":
                    self.send_header("Content-Length", str(len(REPLY)))
                self.end_headers()
                self.wfile.write(REPLY[:70] if reply == "broken" else reply)

        def log_message(self, *args):
            """Keep the tests' output clean."""

    monkeypatch.setattr(archive, "_FIRST_PAUSE", 0.0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        thread = threading.Thread(target=httpd.serve_forever, args=(0.01,))
        thread.start()
        state.url = f"http://127.0.0.1:{httpd.server_port}/asm"
        yield state
        done.set()
        httpd.shutdown()
        thread.join()


def query(server, folder, timeout=10):
    return archive.query_archive(TIMES, ["seeing"], folder, server.url, timeout)


def test_the_request_and_the_cache(server, tmp_path):
    server.replies["dimm_paranal"] = [REPLY]
    first, second = query(server, tmp_path), query(server, tmp_path)
    assert first == second
    assert first[0].numbers(2).tolist() == [0.7, 0.9]
    fields = {
        "wdbo": "csv/download",
        "max_rows_returned": "50000",
        "start_date": "2016-07-30T23:00:00..2016-07-31T01:00:00",
        "tab_integration": "on",
        "tab_fwhm": "on",
    }
    assert server.requests == [("/asm/dimm_paranal/query", fields)]

    (cached,) = tmp_path.iterdir()
    cached.write_bytes(REPLY[:80])
    assert query(server, tmp_path) == first
    assert cached.read_bytes() == REPLY


@pytest.mark.parametrize(
    ("mjd", "forms"),
    [
        (57482.1, {"meteo_paranal", "historical_ambient_paranal"}),
        (57483.1, {"meteo_paranal", "dimm_paranal", "mass_paranal"}),
    ],
)
def test_the_form_follows_the_date(mjd, forms):
    assert set(archive.choose_forms(np.array([mjd]), None)) == forms


def test_passing_faults_are_retried(server, tmp_path):
    server.replies["dimm_paranal"] = [503, "broken", REPLY]
    assert len(query(server, tmp_path)[0].rows) == 2


@pytest.mark.parametrize(
    ("reply", "message", "attempts"),
    [
        (b"<!DOCTYPE html><title>Maintenance</title>", "HTML", 1),
        (b"", "is empty", 1),
        (REPLY[:-70], "cut off", 1),
        (REPLY.replace(b"of 2", b"of 3"), "cut off", 1),
        (REPLY.replace(b"A total", b"A maximum"), "cut off", 1),
        (REPLY.replace(b"0.7", b"N/A").replace(b"0.9", b"N/A"), "no values", 1),
        (REPLY.replace(b"07-31", b"06-12"), "other dates", 1),
        ("broken", "cut off", 3),
        ("silence", "timed out", 3),
        (500, "status 500", 3),
        (404, "status 404", 1),
    ],
    ids=range(11),
)
def test_bad_replies_are_errors_and_never_cached(server, tmp_path, reply, message, attempts):
    server.replies["dimm_paranal"] = [reply]
    with pytest.raises(ValueError, match=f"dimm_paranal failed.*{message}"):
        query(server, tmp_path, 0.3 if reply == "silence" else 10)
    assert len(server.requests) == attempts
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["dimm-truncated.csv", "dimm-empty.csv"])
def test_real_bad_replies_are_never_cached(server, tmp_path, data_dir, name):
    server.replies["dimm_paranal"] = [(data_dir / "eso-ambient" / name).read_bytes()]
    with pytest.raises(ValueError, match="cut off|is empty"):
        query(server, tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("times", "forms", "names"),
    [
        (
            np.linspace(56294.15, 56294.2, 9),
            {"meteo": "meteo-2013-01-01.csv", "historical_ambient": "ambient-2013-01-01.csv"},
            None,
        ),
        (
            np.linspace(61358.001, 61358.006, 9),
            {"dimm": "dimm-2026-11-14.csv", "mass": "mass-2026-11-14.csv"},
            ["seeing", "coherence_time", "isoplanatic_angle"],
        ),
    ],
)
def test_the_module_queries_the_real_replies(server, pipeline, data_dir, times, forms, names):
    files = [data_dir / "eso-ambient" / name for name in forms.values()]
    for form, file in zip(forms, files, strict=True):
        server.replies[f"{form}_paranal"] = [file.read_bytes()]
    store(pipeline, "science", np.ones((9, 3, 3)))
    pipeline.set_attribute("science", "FRAME_MJD", times, static=False)
    module = ObsConInterpolationModule(
        "obscon", "science", "obscon", conditions=names, query_eso=True, eso_url=server.url
    )
    run(pipeline, module)
    expected = interpolate_conditions(times, files, conditions=names)
    np.testing.assert_array_equal(load_conditions(pipeline, "obscon").table, expected.table)
    assert len(server.requests) == 2


@pytest.mark.parametrize("status", [301, 302, 307, 308])
def test_a_redirect_keeps_the_query(server, tmp_path, status):
    server.replies |= {"dimm_paranal": [(status, "/asm/moved/query")], "moved": [REPLY]}
    assert len(query(server, tmp_path)[0].rows) == 2
    assert server.requests[1] == ("/asm/moved/query", server.requests[0][1])


def test_a_night_that_is_filled_in_late_is_asked_for_again(server, tmp_path):
    partial = REPLY.replace(b"07-31T00:0", b"07-30T23:3")
    server.replies["dimm_paranal"] = [partial, REPLY]
    assert query(server, tmp_path) != query(server, tmp_path) == query(server, tmp_path)
    assert len(server.requests) == 2

    (cached,) = tmp_path.iterdir()
    cached.write_bytes(partial)
    server.replies["dimm_paranal"] = [404, REPLY]
    with gives("earlier_reply"):
        query(server, tmp_path)
    query(server, tmp_path)
    assert cached.read_bytes() == REPLY
