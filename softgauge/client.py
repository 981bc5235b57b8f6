"""A client of the HTTP API, for the command line, the demo and scripts."""

import os
import ssl
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, Self
from urllib.parse import quote, urlsplit

import httpx
import msgspec
import numpy as np

from softgauge.errors import InputError, NotFoundError, UnavailableError
from softgauge.limits import MAX_PAGE_ROWS
from softgauge.measurements import Measurements, Quality, Series, between, join_series
from softgauge.settings import is_loopback
from softgauge.specs import check_name
from softgauge.times import EARLIEST, LATEST, format_time, format_times

_TIMEOUT_SECONDS = 120
_BUSY_PATIENCE_SECONDS = 120
_SAMPLES_PER_REQUEST = 100_000
_REPEATABLE_POSTS = ("measurements", "models", "predict", "backtest", "batches", "end", "recompute", "advice")
"""By the route's last word. A 503 can follow a commit, and a second rollback would undo the first."""
_MAY_BE_DONE = "; the change may have been made, so check before you repeat it"
_QUALITY_NAMES: dict[int, str] = {Quality.UNCERTAIN: "uncertain", Quality.BAD: "bad"}
_QUALITY_CODES = {quality.name.lower(): int(quality) for quality in Quality}

Texts = Mapping[str, Mapping[int, str]]


def path_of(*segments: object) -> str:
    """`path_of("units", "Line 2")` is "/v1/units/Line%202"."""
    return "/v1/" + "/".join(quote(check_name(str(segment)), safe="") for segment in segments)


class Client:
    """A refusal raises `InputError` with the service's words. After a 503, what is safe is repeated."""

    def __init__(self, url: str, key: str | None = None) -> None:
        self.url = url if "://" in url else f"http://{url}"
        key = key and key.strip()
        if key and not key.isprintable():
            raise InputError("the key holds a character that no key has, such as a line break", "key")
        tls = _tls_context()
        try:
            self._http = httpx.Client(
                base_url=self.url,
                headers={b"Authorization": f"Bearer {key}".encode()} if key else None,
                timeout=_TIMEOUT_SECONDS,
                verify=tls,
                trust_env=not is_loopback(urlsplit(self.url).hostname or ""),  # No proxy for this machine.
            )
        except (httpx.InvalidURL, ValueError) as error:
            raise InputError(f"{url!r} is not a service's URL: {error}", "url") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._http.close()

    def request(self, method: str, path: str, body: object = None, **query: Any) -> Any:
        """`body` is bytes of JSON, or anything that can be written as JSON. Returns the answer's JSON."""
        answer = self._ask(method, path, body, query)
        if answer.is_success:
            with suppress(ValueError):
                return None if answer.status_code == 204 else answer.json()
        raise self._error_of(answer)

    def csv_pages(self, method: str, path: str, body: object = None, **query: Any) -> Iterator[bytes]:
        """Every page of a route that answers in CSV, each with its header."""
        query |= {"format": "csv"}
        while True:
            answer = self._ask(method, path, body, query)
            if not (answer.is_success and "csv" in answer.headers.get("content-type", "")):
                raise self._error_of(answer)
            yield answer.content
            query["cursor"] = answer.headers.get("x-next-cursor")
            if query["cursor"] is None:
                return

    def history(self, unit: str, tag: str, after: int = EARLIEST, until: int = LATEST) -> Series:
        """A tag's stored numbers with after < time <= until."""
        query: dict[str, Any] = {"tag": tag, "limit": MAX_PAGE_ROWS, "cursor": after}
        query["to"] = None if until == LATEST else format_time(until)
        parts = []
        while query["cursor"] is not None:
            page = self.request("GET", path_of("units", unit, "measurements"), **query)
            samples = [sample for sample in page["samples"] if not isinstance(sample["value"], str)]
            parts.append(
                Series.of(
                    np.array([sample["time"][:-1] for sample in samples], "datetime64[us]").astype(np.int64),
                    np.array([sample["value"] for sample in samples], np.float64),
                    [_QUALITY_CODES[sample["quality"]] for sample in samples],
                )
            )
            query["cursor"] = page["next"]
        return join_series(parts)

    def _ask(self, method: str, path: str, body: object, query: Mapping[str, Any]) -> httpx.Response:
        content = body if body is None or isinstance(body, bytes) else msgspec.json.encode(body)
        parameters = {name: value for name, value in query.items() if value is not None}
        is_repeatable = method != "POST" or path.rpartition("/")[2] in _REPEATABLE_POSTS
        deadline = time.monotonic() + _BUSY_PATIENCE_SECONDS
        while True:
            try:
                answer = self._http.request(
                    method,
                    path,
                    content=content,
                    params=parameters,
                    headers={"Content-Type": "application/json"},
                )
            except (httpx.ConnectError, httpx.ConnectTimeout, httpx.UnsupportedProtocol) as error:
                advice = "start `softgauge serve`, or give its --url"
                if "CERTIFICATE_VERIFY_FAILED" in str(error):
                    advice = "SOFTGAUGE_TLS_CA names the authority of its certificate"
                raise UnavailableError(f"cannot reach {self.url} ({error}); {advice}") from None
            except httpx.HTTPError as error:
                how = (
                    f"in {_TIMEOUT_SECONDS} s" if isinstance(error, httpx.TimeoutException) else f"({error})"
                )
                doubt = "" if is_repeatable else _MAY_BE_DONE
                raise UnavailableError(f"{self.url} gave no answer {how}{doubt}") from None
            if answer.status_code == 503 and not is_repeatable:
                raise UnavailableError(f"{self._error_of(answer)}{_MAY_BE_DONE}")
            if answer.status_code != 503 or time.monotonic() > deadline:
                return answer
            time.sleep(1)

    def _error_of(self, answer: httpx.Response) -> Exception:
        try:
            detail = str(answer.json()["detail"])
        except (ValueError, LookupError, TypeError):
            return UnavailableError(f"{self.url} answered {answer.status_code}, and not as Softgauge does")
        if answer.is_server_error:
            return UnavailableError(detail)
        return NotFoundError(detail) if answer.status_code == 404 else InputError(detail)

    def send(
        self, unit: str, measurements: Measurements, texts: Texts | None = None, wait: bool = False
    ) -> dict[str, Any]:
        """Post in time order, in as many requests as it takes; return their answers summed."""
        total: dict[str, Any] = {"accepted": 0, "rejected": 0, "errors": []}
        for after, until in _windows(measurements):
            in_window = {
                tag: {t: text for t, text in by_time.items() if after < t <= until}
                for tag, by_time in (texts or {}).items()
            }
            body = _body(between(measurements, after, until), in_window)
            answer = self.request(
                "POST", path_of("units", unit, "measurements"), body, wait=(wait and until == LATEST) or None
            )
            total = {
                **answer,
                **{key: total[key] + answer[key] for key in ("accepted", "rejected", "errors")},
            }
        return total


def _tls_context() -> ssl.SSLContext:
    authority = os.environ.get("SOFTGAUGE_TLS_CA")
    try:
        return ssl.create_default_context(cafile=authority or None)
    except OSError as error:
        why = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"SOFTGAUGE_TLS_CA: cannot read {authority}: {why}") from None


def _windows(measurements: Measurements) -> Iterator[tuple[int, int]]:
    """Spans (after, until] that together cover all time, each with about a request's worth of samples."""
    stride = max(1, _SAMPLES_PER_REQUEST // (10 * max(1, len(measurements))))
    marks = np.sort(
        np.concatenate(
            [np.empty(0, np.int64), *(s.time[stride - 1 :: stride] for s in measurements.values())]
        )
    )
    step = _SAMPLES_PER_REQUEST // stride
    cuts = np.unique(marks[step::step]).tolist()
    return zip([EARLIEST, *cuts], [*cuts, LATEST], strict=True)


def _body(measurements: Measurements, texts: Texts) -> dict[str, Any]:
    filled = {tag: series for tag, series in measurements.items() if len(series)}
    times = next(iter(filled.values())).time if filled else None
    if (
        times is not None
        and not any(texts.values())
        and all(
            np.array_equal(series.time, times)
            and np.isin(series.quality, (Quality.GOOD, Quality.BLANK)).all()
            for series in filled.values()
        )
    ):
        return {"time": format_times(times), "values": {tag: s.value.tolist() for tag, s in filled.items()}}
    samples = [
        {"tag": tag, "time": moment, "value": value}
        | ({"quality": _QUALITY_NAMES[code]} if code in _QUALITY_NAMES else {})
        for tag, series in filled.items()
        for moment, value, code in zip(
            format_times(series.time), series.value.tolist(), series.quality.tolist(), strict=True
        )
    ]
    samples += [
        {"tag": tag, "time": format_time(moment), "value": text}
        for tag, by_time in texts.items()
        for moment, text in by_time.items()
    ]
    return {"samples": samples}
