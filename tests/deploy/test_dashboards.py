"""What the dashboards draw when an estimate cannot be trusted. test_demo.py runs them on live data."""

import re

import pytest

from tests.support.prometheus import DASHBOARDS, queries_of, run_promtool

LABELS = '{unit="u",sensor="s",variable="v"}'
CHOSEN = {"unit": "u", "sensor": "s", "variable": "v"}
SHOWN = re.compile(r"softgauge_(?!estimate_(?:status|stale|timestamp)|\w+_info)\w+")
"""The numbers that a model gives, as against what is said about them."""


@pytest.mark.parametrize("name", ["soft-sensors", "batches"])
def test_no_panel_shows_a_bad_or_stale_number_as_good(tmp_path, name):
    queries = [query for query in queries_of(DASHBOARDS[name], CHOSEN) if SHOWN.search(query)]
    estimates = [query for query in queries if "softgauge_estimate{" in query]
    bounds = [query for query in queries if re.search("estimate_(lower|upper)", query)]
    # Minute by minute: good, uncertain, bad, stale.
    given = {f"{metric}{LABELS}": "1x3" for query in queries for metric in SHOWN.findall(query)} | {
        f"softgauge_estimate_status{LABELS}": "0 1 2 2",
        'softgauge_estimate_stale{unit="u",sensor="s"}': "0 0 0 1",
    }

    def gives(minute, query, labels):
        samples = [{"labels": labels, "value": 1}] if labels else []
        return {"expr": f"count by (status) ({query})", "eval_time": f"{minute}m", "exp_samples": samples}

    assert estimates and bounds
    checks = [gives(0, query, '{status="good"}' if query in estimates else "{}") for query in queries]
    checks += [gives(1, query, '{status="uncertain"}') for query in estimates]
    checks += [gives(2, query, None) for query in estimates + bounds]
    checks += [gives(3, query, None) for query in queries]
    run_promtool(tmp_path, given, checks)


@pytest.mark.parametrize("name", DASHBOARDS)
def test_no_panel_keeps_a_value_that_has_stopped_coming(name):
    for panel in DASHBOARDS[name]["panels"]:
        if panel["type"] == "stat":
            assert all(target["instant"] for target in panel["targets"])
        elif panel["type"] != "row":
            assert panel["fieldConfig"]["defaults"]["custom"]["spanNulls"] is False
