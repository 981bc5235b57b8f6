"""A sick filter says so, and a healthy one does not."""

import numpy as np
import pytest

from softgauge.estimates import Status
from softgauge.kinds.jekf.smoothing import smooth
from softgauge.measurements import Quality
from softgauge.modelfile import train
from softgauge.runtime.engine import TagRules
from tests.jekf.support import column, finished, model_of, run, series, written
from tests.support.contract import check_contract

LEVEL = """
states.x = { rate = "slope", initial = 10, variance = 1, process_noise = 1e-4 }
parameters.slope = { initial = 0, variance = 1e-2, process_noise = 1e-6 }
measurements.x = { variance = 1 }
"""
HOURS = np.arange(400) / 10


def noise(count=400, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def test_a_healthy_filter_is_nearly_always_good():
    data = {"x": series(np.arange(20_000) / 100, 10 + noise(20_000))}
    assert np.mean(run(LEVEL, data).status == Status.GOOD) > 0.995
    health = finished(LEVEL, data).health()
    assert health["filter_nis_mean"] == pytest.approx(1, abs=0.4)
    assert health["filter_gain"]["slope"] > 0
    assert health["filter_inconsistent"] == health["filter_diverged"] == 0


@pytest.mark.parametrize(
    ("errors", "status", "reason"),
    [
        (2 * noise(), Status.UNCERTAIN, "x strays further than its noise allows"),
        (0.3 * noise(), Status.UNCERTAIN, "x is much steadier than its stated noise"),
        (1.4 * np.sin(3 * HOURS), Status.UNCERTAIN, "x has correlated innovations"),
        (50 * noise(), Status.BAD, "x and the filter have diverged"),
    ],
)
def test_innovations_that_do_not_fit_are_reported(errors, status, reason):
    data = {"x": series(HOURS, 10 + errors)}
    estimates, health = run(LEVEL, data), finished(LEVEL, data).health()
    lasting = ("a sample of x threw the filter off",) if status == Status.BAD else ()
    assert (estimates.status[-1], estimates.reasons[-1]) == (status, (*lasting, reason))
    assert health["filter_inconsistent"] == ("correlated" not in reason)
    assert (health["filter_whiteness"] > 0.8) == ("correlated" in reason)
    assert health["filter_diverged"] == (status == Status.BAD)


def test_errors_declared_to_last_temper_the_gain_and_raise_no_alarm():
    spec = written(LEVEL) | {"measurements": {"x": {"variance": 1, "inflation": 9}}}
    estimates = run(spec, {"x": series(HOURS, 12 + 1.4 * np.sin(3 * HOURS))})
    assert (estimates.value[0, 0], estimates.diagnostics["nis"][0]) == pytest.approx((10.2, 2))
    assert (estimates.status == Status.GOOD).all()


def test_the_gate_refuses_a_spike():
    values = 10 + noise()
    values[200] = 60
    gated = run("gate = 4\n" + LEVEL, {"x": series(HOURS, values)})
    values[200] = np.nan
    np.testing.assert_allclose(gated.value, run(LEVEL, {"x": series(HOURS, values)}).value)
    assert gated.reasons[199:202] == [(), ("x was refused as an outlier",), ()]


def test_the_gate_recovers_after_a_real_jump_without_blaming_a_parameter():
    estimates = run("gate = 4\n" + LEVEL, {"x": series(HOURS, 10 + noise() + 30 * (HOURS >= 20))})
    assert estimates.reasons[203] == ("x has jumped",)
    assert np.abs(column(estimates, "x")[210:] - 40).max() < 1
    assert np.abs(column(estimates, "slope")[200:]).max() < 0.05
    assert (estimates.status[204:] == Status.GOOD).all()


@pytest.mark.parametrize("wild", [1e30, -1e308])
def test_a_historians_no_value_number_does_no_harm(wild):
    estimates = run(LEVEL, {"x": series([0, 1, 2], [10, wild, 10])})
    assert estimates.status.tolist() == [0, 1, 0]
    assert estimates.value[-1, 0] == 10


@pytest.mark.parametrize("gate", ["", "gate = 4"])
def test_a_no_value_number_that_lasts_is_never_taken_for_a_jump(gate):
    values = 10 + noise()
    values[200:230] = 1e30
    estimates = run(gate + LEVEL, {"x": series(HOURS, values)})
    assert set(estimates.reasons[200:230]) == {("x was refused as an outlier",)}
    assert np.abs(column(estimates, "x")[200:] - 10).max() < 1
    assert (estimates.status[230:] == Status.GOOD).all()


@pytest.mark.parametrize("gate", ["", "gate = 4"])
def test_a_product_that_one_wild_sample_threw_off_is_never_good_again(gate):
    spec = """
    states.A = { rate = "-k * A", initial = 5, relative_sd = 0.05, min = 0, process_noise = 1e-5 }
    states.B = { rate = "k * A", initial = 0, variance = 0 }
    parameters.k = { initial = 0.2, relative_sd = 0.3 }
    measurements.A = { variance = 0.0025 }
    """
    values = 5 * np.exp(-0.2 * HOURS) + 0.05 * noise()
    values[50] = -9999
    estimates = check_contract(train(written(gate + spec))[0], {"A": series(HOURS, values)})
    if gate:
        assert (column(estimates, "B")[-1], estimates.reasons[-1]) == (pytest.approx(5, abs=0.1), ())
    else:
        assert column(estimates, "B")[-1] > 100
        assert estimates.reasons[-1] == ("a sample of A threw the filter off",)


def test_samples_that_break_the_plants_rules_are_not_used():
    data = {"x": series(range(6), [10, 99, 11, 11, 11, 12], [0, 0, 0, 0, 0, Quality.UNCERTAIN])}
    estimates = run(LEVEL, data, rules={"x": TagRules(max=50, frozen_after="2h")})
    assert estimates.reasons == [(), ("x is out of range",), (), (), ("x is frozen",), ("x is uncertain",)]
    assert np.isnan(estimates.diagnostics["nis"]).tolist() == [False, True, False, False, True, False]


def test_silence_makes_the_estimate_uncertain_and_keeps_the_last_nis():
    values = np.where(HOURS < 10, 10 + noise(), np.nan)
    estimates = run(LEVEL, {"x": series(HOURS, values)})
    assert estimates.reasons[109:111] == [(), ("x is stale",)]
    assert (
        finished(LEVEL, {"x": series(HOURS, values)}).health()["filter_nis"]
        == estimates.diagnostics["nis"][99]
    )
    assert run(LEVEL, {"x": series([0.5, 2])}).reasons == [(), (), ("x is stale",)]


def test_an_sd_that_dwarfs_its_state_is_reported_in_one_reason():
    spec = written(LEVEL)
    spec["states"]["a;b"] = {"rate": "0", "initial": 1, "process_noise": 1e6}
    assert run(spec, {"x": series([0, 1], 10.0)}).reasons == [(), ("the sd of a,b dwarfs its value",)]


def test_a_parameter_pinned_at_its_bound_is_reported():
    spec = written(LEVEL)
    spec["parameters"]["slope"]["max"] = 0.01
    assert "slope is at its bound" in run(spec, {"x": series(HOURS, 10 + HOURS)}).reasons[-1]


@pytest.mark.parametrize(
    ("rate", "cause"),
    [
        ("x^2", "states.x.rate: cannot be integrated"),
        ("0.1 + 0*y + 1/divisor", "states.x.rate: division by zero in '1/divisor'"),
        ("-2*y", "expressions.y: 'sqrt(x - 0.1)' has no finite value|states.x.rate"),
    ],
)
def test_a_filter_that_cannot_go_on_ends_as_bad_and_keeps_its_history(rate, cause, capfd):
    spec = f"""
    inputs.divisor = 1
    expressions.y = "sqrt(x - 0.1)"
    states.x = {{ rate = "{rate}", initial = 1, variance = 1e-9 }}
    measurements.x = {{ variance = 1 }}
    """
    data = {"x": series([0, 0.5, 3, 4], [1, np.nan, 1, 1]), "divisor": series([0.5], 0.0)}
    estimates = check_contract(train(written(spec))[0], data)
    assert estimates.status.tolist() == [Status.GOOD, Status.GOOD, Status.BAD, Status.BAD]
    assert any(each in estimates.reasons[-1][0] for each in cause.split("|"))
    assert np.isfinite(estimates.value[:2]).all()
    assert np.isnan(estimates.value[2:]).all()
    assert finished(spec, data).health()["filter_diverged"] == 1
    assert smooth(model_of(spec), data).status.tolist() == [1, 1, 2, 2]
    assert capfd.readouterr() == ("", "")


def test_a_measurement_without_a_value_names_its_equation_and_is_skipped():
    spec = written(LEVEL) | {"inputs": {"air": 1}, "measurements": {"y": {"of": "x / air", "variance": 1}}}
    estimates = run(spec, {"y": series([0, 1, 2], 10.0), "air": series([1, 2], [0, 1])})
    assert estimates.reasons == [(), ("measurements.y.of: division by zero in 'x / air'",), ()]
