import json
import select
import socket
import sys
from contextlib import ExitStack

import psutil
import pytest

from softgauge.errors import InputError
from softgauge.processes import listen
from softgauge.runtime.replay import replay
from softgauge.settings import Settings
from tests.support import softgauge
from tests.support.api import deploy, estimates, ok, post
from tests.support.contract import assert_same_estimates
from tests.support.plants import sensor_data, sensor_model
from tests.support.servers import Serve, environment, eventually


def are_gone(processes):
    def runs(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(runs, processes))


def test_serve_survives_its_own_death_and_stops_cleanly(tmp_path, monkeypatch):
    (tmp_path / "service.py").write_text("raise SystemExit('the wrong service')")
    monkeypatch.chdir(tmp_path)
    data = sensor_data(100, seed=1)
    folder = tmp_path / f"a long name, with spaces? 100% {'x' * 100}"
    with Serve(folder, port="--port comes first, in the children too") as serve:
        path = deploy(serve.http, "column", sensor_model())
        serve.child("workers").suspend()
        post(serve.http, "column", data, wait=False)
        children = psutil.Process(serve.popen.pid).children(recursive=True)
        serve.kill()
        eventually(lambda: are_gone(children))

        serve.start()
        post(serve.http, "column", [])
        assert_same_estimates(estimates(serve.http, path), replay(sensor_model().estimator(), data))
        children = psutil.Process(serve.popen.pid).children(recursive=True)
        with serve.http.stream("GET", "/v1/units/column/estimates/stream") as events:
            assert serve.stop() == 0
            events.read()  # It raises if the stream was cut rather than ended.
        assert are_gone(children)
    logged = [
        json.loads(line) for line in serve.output().splitlines() if not line.startswith("Softgauge is at")
    ]
    assert {record["level"] for record in logged} == {"info"}


def test_a_second_serve_refuses_the_folder_or_the_port(served, tmp_path):
    same_folder = softgauge("serve", "--port", 0, "--data-dir", served.data_dir, check=False)
    assert same_folder.returncode != 0
    assert "another `softgauge serve`" in same_folder.stderr
    same_port = softgauge(
        "serve", "--port", served.url.rpartition(":")[2], "--data-dir", tmp_path, check=False
    )
    assert "--port" in same_port.stderr
    ok(served.http.get("/readyz"))


@pytest.mark.parametrize(
    ("command", "settings", "words"),
    [
        ("migrate", {}, "SOFTGAUGE_DATABASE_URL is not set"),
        ("migrate", {"database_url": "mysql://x"}, "postgresql://"),
        ("api", {"port": "many"}, "SOFTGAUGE_PORT"),
        ("worker", {"database_url": "sqlite:///empty.db", "redis_url": "unix:///none"}, "softgauge migrate"),
    ],
)
def test_wrong_settings_are_named(tmp_path, command, settings, words):
    done = softgauge(command, check=False, env=environment(**settings), cwd=tmp_path)
    assert done.returncode != 0
    assert words in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="other systems share one socket")
def test_a_burst_of_connections_is_dealt_out_and_the_port_stays_ours():
    listeners = listen(Settings(port=0), 2)
    address = listeners[0].getsockname()
    with ExitStack() as stack:
        for opened in (*listeners, *(socket.create_connection(address) for _ in range(40))):
            stack.enter_context(opened)
        assert select.select(listeners, [], [], 0)[0] == listeners
        with pytest.raises(InputError, match="already in use"):
            listen(Settings(port=address[1]), 2)


def test_the_api_docs_need_no_internet(http):
    page = ok(http.get("/docs"))
    assert "https://" not in page
    assert "/static/docs/swagger-ui-bundle.js" in page
