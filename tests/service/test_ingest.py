import gzip
from concurrent.futures import ThreadPoolExecutor

import pytest
from influxdb_client import InfluxDBClient, Point, WritePrecision
from influxdb_client.client.write_api import SYNCHRONOUS

from softgauge.limits import MAX_BODY_BYTES, MAX_TAGS
from softgauge.times import HOUR, format_time, now
from tests.support import ROOT
from tests.support.api import metric, ok, post, refusal, stored_samples

T0, T1, T2 = (f"2026-03-10T08:0{minute}:00Z" for minute in range(3))


def stored(http, unit, tag):
    return [
        (sample["time"], sample["value"], sample["quality"]) for sample in stored_samples(http, unit, tag)
    ]


def send(http, unit, params=None, **request):
    return http.post(f"/v1/units/{unit}/measurements", params={"wait": True, **(params or {})}, **request)


@pytest.mark.parametrize(
    "request_",
    [
        {"json": {"samples": [{"tag": "a", "time": T2, "value": 3}, {"tag": "a", "time": T0, "value": 0.1}]}},
        {"json": {"time": [T0, T1, T2], "values": {"a": [0.1, None, 3]}}},
        {"content": f"time,a\n{T0},0.1\n{T1},\n{T2},3\n", "headers": {"Content-Type": "text/csv"}},
        {
            "content": gzip.compress(f"time;a\n{T0};0,1\n{T2};3\n".encode()),
            "headers": {"Content-Encoding": "gzip"},
        },
    ],
    ids=["samples", "columns", "csv", "gzip"],
)
def test_each_shape_is_stored_alike(http, unit, request_):
    answer = send(http, unit, **request_)
    assert answer.status_code == 202
    assert {"accepted": 2, "rejected": 0, "errors": []}.items() <= answer.json().items()
    assert stored(http, unit, "a") == [(T0, 0.1, "good"), (T2, 3.0, "good")]


def test_bad_points_are_reported_and_the_others_stored(http, unit):
    samples = [
        {"tag": "a", "time": T0, "value": 1},
        {"tag": "a", "time": "yesterday", "value": 2},
        {"tag": "a", "time": format_time(now() + HOUR), "value": 3},
        {"tag": "a", "time": T1, "value": 4, "quality": "uncertain"},
    ]
    answer = post(http, unit, samples)
    assert (answer["accepted"], answer["rejected"]) == (2, 2)
    assert "future" in answer["errors"][1]["message"]
    assert stored(http, unit, "a") == [(T0, 1.0, "good"), (T1, 4.0, "uncertain")]
    assert metric(http, "softgauge_samples_accepted_total", unit=unit) == [2]
    assert metric(http, "softgauge_samples_rejected_total", unit=unit) == [2]


@pytest.mark.parametrize(
    ("request_", "field"),
    [
        ({"json": {"samples": 3}}, "samples"),
        ({"json": {"time": [T0, T1], "values": {"a": [1]}}}, "values.a"),
        ({"content": b"{", "headers": {"Content-Type": "application/json"}}, "body"),
        ({"content": b"plain", "headers": {"Content-Encoding": "gzip"}}, "body"),
        ({"json": {"samples": []}, "params": {"format": "kepwear"}}, "format"),
        ({"json": {"samples": []}, "params": {"timzone": "UTC"}}, "timzone"),
        ({"json": {"samples": []}, "params": {"timezone": "Mars"}}, "timezone"),
    ],
)
def test_a_malformed_request_names_the_field_and_creates_nothing(http, unit, request_, field):
    assert refusal(send(http, unit, **request_))["field"] == field
    refusal(http.get(f"/v1/units/{unit}"), 404)


def test_a_flag_outlasts_a_retry_but_not_an_overwrite(http, unit):
    good = [{"tag": "a", "time": T0, "value": 41.7}]
    for samples in (good, [{"tag": "a", "time": T0, "quality": "bad"}], good):
        post(http, unit, samples)
    assert stored(http, unit, "a") == [(T0, 41.7, "bad")]
    post(http, unit, good, overwrite=True)
    assert stored(http, unit, "a") == [(T0, 41.7, "good")]


def test_a_units_zone_and_dialect_apply_until_a_request_gives_its_own(http, unit):
    ok(http.put(f"/v1/units/{unit}/settings", json={"timezone": "Europe/Berlin", "dialect": "opc_da"}))
    post(http, unit, [{"tag": "a", "time": "2026-03-10 09:00:00", "value": 1, "quality": 0}])
    post(
        http,
        unit,
        [{"tag": "a", "time": "2026-03-10 08:01:00", "value": 2, "quality": 0}],
        timezone="UTC",
        dialect="opc_ua",
    )
    assert stored(http, unit, "a") == [(T0, 1.0, "bad"), (T1, 2.0, "good")]


@pytest.mark.parametrize("key", ["timezone", "dialect"])
def test_a_wrong_setting_of_a_unit_is_named_once(http, unit, key):
    problem = refusal(http.put(f"/v1/units/{unit}/settings", json={key: "Mars"}))
    assert problem["field"] == key
    assert problem["detail"].startswith(f"{key}: 'Mars' is not")


def test_a_historians_payload_keeps_text_and_flags(http, unit):
    body = next(ROOT.glob("tests/formats/**/kepware_rest.json")).read_bytes()
    assert ok(send(http, unit, {"format": "kepware"}, content=body))["accepted"] == 5
    assert stored(http, unit, "Upstream.BR7.BatchId") == [("2026-03-09T08:00:00Z", "B26-031", "good")]
    assert stored(http, unit, "Upstream.BR7.OffgasCO2")[0][2] == "bad"


def test_samples_come_back_in_pages_and_periods(http, unit):
    ok(send(http, unit, json={"time": [T0, T1, T2], "values": {"a": [1, 2, 3]}}))

    def page(**query):
        answer = ok(http.get(f"/v1/units/{unit}/measurements", params={"tag": "a", **query}))
        return [sample["value"] for sample in answer["samples"]], answer["next"]

    values, cursor = page(limit=2)
    assert values == [1, 2]
    assert page(limit=1, cursor=cursor) == ([3], None)
    assert page(**{"from": T1, "to": "2026-03-10T09:01:00 01:00"}) == ([2], None)
    assert page(tag="other") == ([], None)


def test_concurrent_requests_are_all_stored(http, unit):
    def one(second):
        post(
            http,
            unit,
            [{"tag": "a", "time": format_time(1_700_000_000_000_000 + second * 10**6), "value": second}],
            wait=False,
        )

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(one, range(200)))
    post(http, unit, [])
    assert [value for _, value, _ in stored(http, unit, "a")] == list(range(200))


def test_the_influxdb_client_writes(served, http, unit):
    point = Point("reactor").field("do_pct", 41.7).field("rpm", 640).time(1773129600, WritePrecision.S)
    with InfluxDBClient(served.url, token="unused", org="plant", enable_gzip=True) as client:
        client.write_api(SYNCHRONOUS).write(unit, record=point)
    post(http, unit, [])
    tags = ok(http.get(f"/v1/units/{unit}"))["tags"]
    assert [stored(http, unit, tag) for tag in tags] == [[(T0, 41.7, "good")], [(T0, 640.0, "good")]]


def test_one_broken_line_does_not_cost_telegraf_its_batch(http, unit):
    query = {"bucket": unit, "precision": "s", "wait": True}
    answer = http.post("/api/v2/write", params=query, content="m a=1 1773129600\nm a=\nm a=2 1773129660\n")
    assert (answer.status_code, answer.headers["x-rejected"]) == (204, "1")
    (tag,) = ok(http.get(f"/v1/units/{unit}"))["tags"]
    assert stored(http, unit, tag) == [(T0, 1.0, "good"), (T1, 2.0, "good")]
    problem = refusal(http.post("/api/v2/write", params=query, content="nonsense"), 400)
    assert problem["code"] == "invalid"
    assert "line 1" in problem["message"]
    assert refusal(http.post("/api/v2/write", content="m a=1"), 400)["field"] == "bucket"


def test_a_body_past_the_limit_is_refused_however_it_comes(http, unit):
    too_much = b" " * (MAX_BODY_BYTES + 1)
    refusal(send(http, unit, content=too_much), 413)
    refusal(send(http, unit, content=iter([too_much])), 413)
    refusal(send(http, unit, content=gzip.compress(too_much, 1), headers={"Content-Encoding": "gzip"}), 413)


def test_tags_past_the_limit_are_refused_and_known_ones_still_stored(http, unit):
    def row(names):
        return {"time": [T0], "values": {f"tag{name}": [1] for name in names}}

    refusal(send(http, unit, json=row(range(MAX_TAGS + 1))), 413)
    ok(send(http, unit, json=row(range(MAX_TAGS))))
    answer = ok(send(http, unit, json=row([0, "new"])))
    assert (answer["accepted"], answer["rejected"], answer["errors"][0]["field"]) == (1, 1, "tagnew")
