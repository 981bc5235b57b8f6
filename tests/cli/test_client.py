"""What the client does when the service is busy, silent or not Softgauge."""

import socket
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pytest

from softgauge import client
from softgauge.client import Client
from softgauge.errors import UnavailableError

BUSY, DONE = (503, b'{"detail": "the database is unavailable"}'), (200, b"{}")


@pytest.fixture
def scripted():
    """A server that gives its `answers` in turn."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            status, content = server.answers.pop(0)
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(content)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("route", ["units/u/sensors/s/rollback", "units/u/sensors/s/promote", "keys"])
def test_a_change_that_may_have_been_made_is_not_repeated(scripted, route):
    scripted.answers = [BUSY, DONE]
    with (
        Client(scripted.url) as api,
        pytest.raises(UnavailableError, match="unavailable; the change may have"),
    ):
        api.request("POST", f"/v1/{route}")
    assert scripted.answers == [DONE]


def test_measurements_are_sent_again_to_a_busy_service(scripted):
    scripted.answers = [BUSY, DONE]
    with Client(scripted.url) as api:
        assert api.request("POST", "/v1/units/u/measurements") == {}


@pytest.mark.parametrize("answer", [(200, b"<html>"), (502, b"Bad Gateway"), (404, b"[]")])
def test_another_program_on_the_port_is_named_as_such(scripted, answer):
    scripted.answers = [answer]
    with Client(scripted.url) as api, pytest.raises(UnavailableError, match="not as Softgauge does"):
        api.request("POST", "/v1/models")


def test_a_silent_service_is_not_taken_for_one_that_is_not_running(run, monkeypatch):
    monkeypatch.setattr(client, "_TIMEOUT_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        assert run.refusal("list", "--url", url) == f"error: {url} gave no answer in 0.2 s"
        assert "may have been made" in run.refusal("rollback", "--unit", "u", "--sensor", "s", "--url", url)


def test_a_bad_key_or_authority_is_named(run, monkeypatch, tmp_path):
    refusal = run.refusal("list", "--key", "top\nsecret")
    assert "the key holds" in refusal and "secret" not in refusal
    (tmp_path / "text.pem").write_text("no certificate")
    for name in ("absent.pem", "text.pem"):
        monkeypatch.setenv("SOFTGAUGE_TLS_CA", name)
        assert f"SOFTGAUGE_TLS_CA: cannot read {name}" in run.refusal("list")
