"""Softgauge beside MLServer serving a scikit-learn PLS, under wrk with 16 connections.

    python -m benchmarks.serving [SECONDS [SERVICES]]

SERVICES sets the number of our service processes. MLServer is installed into an environment of its own,
under build/.
"""

import json
import re
import subprocess
import sys
import time
from statistics import median

import numpy as np

from benchmarks.harness import START, columns, plant_rows, scratch_folder, scratch_serve, single_mode_model
from softgauge.times import SECOND
from tests.support import ROOT
from tests.support.api import deploy, metric, ok, post, register
from tests.support.servers import Process, environment, eventually, free_port, http_client

CONNECTIONS = 16
ROUNDS = 3
PEER = ROOT / "build" / "mlserver"
PEER_PACKAGES = ["mlserver==1.7.1", "mlserver-sklearn==1.7.1", "uvloop==0.21.0", "httptools"]
FIT_PLS = """
import joblib, numpy
from sklearn.cross_decomposition import PLSRegression
data = numpy.load("data.npz")
joblib.dump(PLSRegression(3).fit(data["x"], data["y"]), "model.joblib")
"""
SAME_REQUEST = (
    'wrk.method = "POST"; wrk.headers["Content-Type"] = "application/json"; wrk.body = [==[{body}]==]'
)
# Every request brings new times, to the next unit in turn.
NEW_TIMES = """
local sent, headers = 0, {{["Content-Type"] = "application/json"}}
function request()
  local first, times = {start} + math.floor(sent / {units}) * {rows}, {{}}
  for row = 1, {rows} do times[row] = first + row end
  local path = "/v1/units/{prefix}" .. sent % {units} .. "/measurements{query}"
  sent = sent + 1
  local body = '{{"time":[' .. table.concat(times, ",") .. [==[],"values":{values}}}]==]
  return wrk.format("POST", path, headers, body)
end
"""


def wrk(url, script, seconds):
    """Requests a second. Any answer but a success voids the run."""
    with scratch_folder() as folder:
        (folder / "script.lua").write_text(script)
        command = [
            "wrk",
            "-t1",
            f"-c{CONNECTIONS}",
            f"-d{seconds}s",
            "--timeout",
            "30s",
            "-s",
            folder / "script.lua",
            url,
        ]
        report = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert "Non-2xx" not in report and "Socket errors" not in report, report
    return float(re.search(r"Requests/sec:\s*([\d.]+)", report)[1])


def start_peer(folder):
    if not (PEER / "bin" / "mlserver").exists():
        # An old pip finds no versions that suit MLServer.
        subprocess.run([sys.executable, "-m", "venv", "--upgrade-deps", PEER], check=True)
        subprocess.run([PEER / "bin" / "pip", "install", "--quiet", *PEER_PACKAGES], check=True)
    inputs, output = plant_rows(2000, seed=1)
    np.savez(folder / "data.npz", x=inputs, y=output)
    subprocess.run([PEER / "bin" / "python", "-c", FIT_PLS], cwd=folder, check=True)
    ports = {name: free_port() for name in ("http_port", "grpc_port", "metrics_port")}
    (folder / "settings.json").write_text(
        json.dumps({"host": "127.0.0.1", "parallel_workers": 0, "debug": False, **ports})
    )
    model = {
        "name": "pls",
        "implementation": "mlserver_sklearn.SKLearnModel",
        "parameters": {"uri": "model.joblib"},
    }
    (folder / "model-settings.json").write_text(json.dumps(model))
    options = {"cwd": folder, "env": environment() | {"OPENBLAS_NUM_THREADS": "1"}}
    return Process([PEER / "bin" / "mlserver", "start", folder], folder / "log", **options), ports[
        "http_port"
    ]


def peer_rate(port, rows, seconds):
    tensor = {
        "name": "x",
        "shape": [rows, 10],
        "datatype": "FP64",
        "data": plant_rows(rows, seed=2)[0].ravel().tolist(),
    }
    url = f"http://127.0.0.1:{port}/v2/models/pls/infer"
    with http_client(url) as http:
        assert (
            len(eventually(lambda: ok(http.post(url, json={"inputs": [tensor]})))["outputs"][0]["data"])
            == rows
        )
    return wrk(url, SAME_REQUEST.format(body=json.dumps({"inputs": [tensor]})), seconds)


def predict_rate(serve, model, rows, seconds):
    path = "/v1/models/{model}/versions/{version}/predict".format_map(register(serve.http, model))
    body = columns(START // SECOND, plant_rows(rows, seed=2)[0])
    assert len(ok(serve.http.post(path, json=body))["estimates"]) == rows
    return wrk(serve.url + path, SAME_REQUEST.format(body=json.dumps(body)), seconds)


def ingest_rate(serve, model, rows, units, wait, seconds):
    """Each unit runs a sensor. With `wait`, an answer means that its estimates are committed."""
    prefix = f"run{time.monotonic_ns()}-"
    names = [f"{prefix}{number}" for number in range(units)]
    for name in names:
        deploy(serve.http, name, model)
    values = json.dumps(columns(0, plant_rows(rows, seed=2)[0])["values"])
    query = "?wait=true" if wait else ""
    script = NEW_TIMES.format(
        start=START // SECOND, units=units, rows=rows, prefix=prefix, query=query, values=values
    )
    rate = wrk(serve.url, script, seconds)
    for name in names:
        post(serve.http, name, [])
    stored = sum(
        count for name in names for count in metric(serve.http, "softgauge_samples_accepted_total", unit=name)
    )
    assert stored >= 0.99 * rate * seconds * rows * 10
    return rate


def main(seconds=5, services=None):
    model, settings = single_mode_model(), {"services": services} if services else {}
    with scratch_folder() as folder, scratch_serve(**settings) as serve:
        peer, port = start_peer(folder)
        trials = {
            "peer 1": lambda: peer_rate(port, 1, seconds),
            "predict 1": lambda: predict_rate(serve, model, 1, seconds),
            "ingest 1": lambda: ingest_rate(serve, model, 1, 1, False, seconds),
            "peer 1000": lambda: peer_rate(port, 1000, seconds),
            "predict 1000": lambda: predict_rate(serve, model, 1000, seconds),
            "commit 1000": lambda: ingest_rate(serve, model, 1000, CONNECTIONS, True, seconds),
        }
        with peer:
            rounds = [{name: trial() for name, trial in trials.items()} for _ in range(ROUNDS)]
    rate = {name: median(result[name] for result in rounds) for name in trials}
    for title, ours, rows, target in [
        ("predict, 1 row", "predict 1", 1, 1.5),
        ("predict, 1000 rows", "predict 1000", 1000, 1.0),
        ("durable ingest, 1 row", "ingest 1", 1, 1.5),
        ("ingest, estimate and commit, 1000 rows", "commit 1000", 1000, 0.25),
    ]:
        theirs = rate[f"peer {rows}"]
        print(
            f"{title}: {rate[ours] * rows:,.0f} rows/s, MLServer {theirs * rows:,.0f}; "
            f"ratio {rate[ours] / theirs:.2f} (target {target})"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
