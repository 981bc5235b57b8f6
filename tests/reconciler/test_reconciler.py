import json
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from softgauge import modelfile
from softgauge.errors import InputError
from softgauge.estimates import Status
from softgauge.kinds import parse_spec
from softgauge.measurements import Series, between, merge
from softgauge.models.reconciler.filter import Predictor, Run
from softgauge.models.reconciler.fitting import no_value_marks, split_error
from softgauge.models.reconciler.response import share_doubt
from softgauge.runtime.replay import replay
from softgauge.simulation.loops import SINGLE_LOOP, WOOD_BERRY
from softgauge.times import HOUR, SECOND, parse_time
from tests.reconciler.support import Feedback, kalman, score, train
from tests.support import ROOT
from tests.support.api import assert_becomes, deploy, metric, post
from tests.support.contract import check_contract
from tests.support.servers import SOFTGAUGE


@pytest.fixture(scope="module")
def column():
    return train(WOOD_BERRY, 0.3, noise_sd={})


@pytest.fixture(scope="module")
def single():
    return train(SINGLE_LOOP, 0.3)


def spoiled(record, where, change):
    measured = record.measured.copy()
    measured[where] += change
    return replace(record, measured=measured)


def test_it_nears_the_kalman_filter_that_knows_the_plant_and_finds_the_noise(column):
    ratio, coverage = score(column, WOOD_BERRY, WOOD_BERRY.run(3000, 0.3, seed=1), 0.3)
    assert ratio.max() < 1.1
    assert ((coverage > 0.93) & (coverage < 0.97)).all()
    variances = {tag: sd**2 for tag, sd in column.document.summary["noise_sd"].items()}
    assert variances == pytest.approx({"y1": 0.09, "y2": 0.04}, rel=0.15)
    assert column.document.summary["warnings"] == []


@pytest.mark.parametrize("seed", [16, 22])
def test_a_history_that_understates_the_error_by_chance_does_not_narrow_the_intervals(seed):
    record = WOOD_BERRY.run(4000, 0.3, seed + 100)
    ratio, coverage = score(train(WOOD_BERRY, 0.3, seed), WOOD_BERRY, record, 0.3)
    assert ratio.max() < 1.1
    assert ((coverage > 0.93) & (coverage < 0.97)).all()


def test_the_doubt_about_the_noises_share_is_the_textbook_one():
    phi, theta = 0.95, 0.7
    cross, factor = 1 - phi * theta, (1 - phi * theta) / (phi - theta) ** 2
    a, b = 1 - phi**2, 1 - theta**2
    expected = factor * (a * cross / phi**2 + b * cross / theta**2 - 2 * a * b / (phi * theta))
    assert share_doubt(phi, theta) == pytest.approx(expected)
    assert share_doubt(0.5, 0.5) == share_doubt(0.9, 0) == np.inf


def test_intervals_widen_when_the_plant_is_livelier_than_its_history(single):
    record = SINGLE_LOOP.run(1500, 0.3, seed=1)
    upset = lfilter([0.25], [1, -0.5], np.random.default_rng(0).normal(size=(1500, 1)), axis=0)
    record = replace(record, true=record.true + upset, measured=record.measured + upset)
    estimates = replay(single.estimator(), record.measurements())
    error = np.abs(estimates.value - record.true)
    assert (error < 1.96 * single.document.summary["reconciled_sd"]["y1"]).mean() < 0.8
    assert (error < 1.96 * estimates.sd).mean() > 0.85


def test_the_gain_and_variance_are_those_of_the_supplement(column):
    predictor = column.model.predictor
    noise_precision = np.diag(1 / predictor.noise)
    covariance = np.linalg.inv(noise_precision + np.linalg.inv(predictor.model_error))
    np.testing.assert_allclose(predictor.blend, covariance @ noise_precision)
    np.testing.assert_allclose(predictor.variance, np.diag(covariance))


def test_a_sound_difference_is_kept_and_an_indefinite_one_repaired():
    total = np.array([[2.0, 0.5], [0.5, 3.0]])
    model_error, repaired = split_error(total, np.array([1.0, 0.5]))
    np.testing.assert_allclose(model_error, [[1, 0.5], [0.5, 2.5]])
    assert not repaired
    model_error, repaired = split_error(np.diag([2.0, 3.0]), np.array([9.0, 1.0]))
    np.testing.assert_allclose(model_error, np.diag([1.0, 2.0]))
    assert repaired


def test_an_overstated_noise_is_repaired_with_a_warning():
    summary = train(SINGLE_LOOP, 0.3, noise_sd={"y1": 0.4}).document.summary
    assert "positive definite" in summary["warnings"][0]
    assert summary["gain"]["y1"] == pytest.approx(0.1)


def test_with_the_true_plant_as_predictor_it_is_the_kalman_filter_even_in_a_gap():
    record = spoiled(SINGLE_LOOP.run(300, 0.1, seed=2), slice(200, 215), np.nan)
    value, variance = kalman(SINGLE_LOOP, record, 0.1)
    gain = variance[199, 0] / 0.1**2
    predictor = Predictor(
        gain=np.ones((1, 1)),
        pole=np.exp([[-0.1]]),
        delay=np.array([[3]]),
        offset=np.zeros(1),
        own=0.95 * gain * (0.95 * (1 - gain)) ** np.arange(20)[None],
        cross=np.zeros((1, 0)),
        model_error=variance[199:200] / (1 - gain),
        noise=np.array([0.1**2]),
    )
    found = Run(predictor, gate=6).advance(record.measured, record.moves)
    np.testing.assert_allclose(found.value[190:], value[190:], atol=1e-6)
    np.testing.assert_allclose(found.variance[190:], variance[190:], rtol=1e-6)


def test_a_gap_is_predicted_through_with_a_widening_interval(column):
    record = spoiled(WOOD_BERRY.run(400, 0.3, seed=2), (slice(200, 215), 0), np.nan)
    estimates = replay(column.estimator(), record.measurements())[195:225]
    value, variance = (part[195:225] for part in kalman(WOOD_BERRY, record, 0.3))
    np.testing.assert_allclose(estimates.sd, np.sqrt(variance), rtol=0.25)
    assert (np.abs(estimates.value - value) < estimates.sd).all()
    assert np.flatnonzero(estimates.status).tolist() == list(range(5, 20))
    assert "y1" in estimates.reasons[5][0]


def test_a_long_gap_gives_no_value_and_the_next_reading_is_believed(single):
    record = spoiled(SINGLE_LOOP.run(400, 0.3, seed=2), slice(100, 300), np.nan)
    estimates = replay(single.estimator(), record.measurements())
    assert (estimates.status[170:300] == Status.BAD).all()
    assert np.isnan(estimates.value[170:300]).all()
    assert (estimates.status[300:] == Status.GOOD).all()


@pytest.mark.parametrize("row", [0, 200], ids=["at the start", "after a long gap"])
@pytest.mark.parametrize("error", [20, -9999])
def test_a_wild_first_reading_is_not_good_and_does_not_drag_the_other_output_along(column, row, error):
    record = spoiled(spoiled(WOOD_BERRY.run(400, 0.3, seed=2), (slice(100, 200), 0), np.nan), (row, 0), error)
    estimates = replay(column.estimator(), record.measurements())
    assert estimates.reasons[row] == ("y1 does not follow the model and is passed on as measured",)
    np.testing.assert_allclose(estimates.value[row], record.measured[row])
    good = estimates.status == Status.GOOD
    assert np.abs(estimates.value - record.true)[good].max() < 1
    assert good[-1]


@pytest.mark.parametrize("row", [0, 200])
@pytest.mark.parametrize("size", [8, -10, 20, 1e4])
def test_a_spike_in_an_input_leaves_no_wrong_row_good(single, row, size):
    record = SINGLE_LOOP.run(500, 0.3, seed=2)
    data, moves = record.measurements(), record.moves[:, 0].copy()
    moves[row] = moves.mean() + size * single.estimator().scaling.scale[1]
    estimates = check_contract(single, data | {"u1": Series.of(data["u1"].time, moves)})
    assert "u1 is or just was far outside its history" in estimates.reasons[row + 1]
    good = estimates.status == Status.GOOD
    assert (np.abs(estimates.value - record.true) / estimates.sd)[good].max() < 4.5
    assert good[-1]


def test_a_gross_error_is_flagged_and_treated_as_missing(single):
    record = SINGLE_LOOP.run(300, 0.3, seed=3)
    wild, blank = (replay(single.estimator(), spoiled(record, 150, x).measurements()) for x in (1e30, np.nan))
    np.testing.assert_allclose(wild.value, blank.value)
    assert wild.reasons[150] == ("y1 has a gross error and is left out",)
    assert np.flatnonzero(wild.status).tolist() == [150]


@pytest.mark.parametrize("shift", [4, 40])
def test_a_lasting_shift_is_followed_and_not_called_good(single, shift):
    record = spoiled(SINGLE_LOOP.run(400, 0.3, seed=4), slice(200, None), shift)
    estimates = replay(single.estimator(), record.measurements())[205:]
    assert np.abs(estimates.value - record.true[205:] - shift).max() < 1.2
    assert (estimates.status != Status.GOOD).mean() > 0.9


def test_an_output_that_leaves_the_model_does_not_drag_the_other_along(column):
    record = spoiled(WOOD_BERRY.run(300, 0.3, seed=4), (slice(200, None), 0), 500)
    estimates = replay(column.estimator(), record.measurements())
    assert np.nanmax(np.abs(estimates.value - record.true)[100:, 1]) < 1


def test_gaps_and_spikes_in_the_history_do_little_harm():
    record, rng = SINGLE_LOOP.run(2000, 0.3, seed=5), np.random.default_rng(5)
    record = spoiled(spoiled(record, rng.random(2000) < 0.02, 8), rng.random(2000) < 0.1, np.nan)
    model_file = modelfile.train(SINGLE_LOOP.spec(), [spoiled(record, 700, -9999).measurements()])[0]
    ratio, coverage = score(model_file, SINGLE_LOOP, SINGLE_LOOP.run(2000, 0.3, seed=6), 0.3)
    assert ratio[0] < 1.15
    assert 0.92 < coverage[0] < 0.98


@pytest.mark.parametrize(("tag", "mark"), [("y1", -9999), ("y1", 1e30), ("u1", -9999)])
def test_a_run_of_no_value_numbers_in_the_history_is_a_gap_and_is_named(tag, mark):
    data = SINGLE_LOOP.run(1000, 0.3, seed=0).measurements()
    marked, blank = (
        data | {tag: Series.of(data[tag].time, np.where(np.arange(1000) // 20 == 25, x, data[tag].value))}
        for x in (mark, np.nan)
    )
    found, expected = (modelfile.train(SINGLE_LOOP.spec(), [each])[0].document for each in (marked, blank))
    for key in ("noise_sd", "reconciled_sd"):
        assert found.summary[key] == pytest.approx(expected.summary[key], rel=0.02)
    assert found.summary["warnings"][0].startswith(f"{tag} has a value far from all its others")


def test_a_short_large_move_is_no_mark():
    noise = np.random.default_rng(0).normal(size=1000)
    assert not no_value_marks(noise + 1e4 * (np.arange(1000) < 50)).any()
    assert not no_value_marks(1e4 * (np.arange(1000) < 50)).any()


def test_units_do_not_matter(single):
    def rescaled(record):
        return replace(record, measured=1e6 + 1e3 * record.measured, moves=1e-6 * record.moves).measurements()

    spec = SINGLE_LOOP.spec() | {"noise_sd": {"y1": 300}}
    model = modelfile.train(spec, [rescaled(SINGLE_LOOP.run(2000, 0.3, seed=0))])[0].estimator()
    record = SINGLE_LOOP.run(200, 0.3, seed=1)
    expected = replay(single.estimator(), record.measurements()).value
    np.testing.assert_allclose((replay(model, rescaled(record)).value - 1e6) / 1e3, expected, atol=1e-4)


def test_it_keeps_the_contract_through_gaps_spikes_and_a_silence(column):
    record = spoiled(spoiled(WOOD_BERRY.run(200, 0.3, seed=7), (slice(50, 60), 1), np.nan), (190, 0), 9)
    data = merge([record.measurements(), record.measurements(HOUR)])
    data["u2"] = Series.of(data["u2"].time[20:], data["u2"].value[20:])
    check_contract(column, data)


def test_fed_back_it_calms_the_valve(single):
    raw, calm = (SINGLE_LOOP.run(400, 0.3, 8, 0, seen) for seen in (None, Feedback(single)))
    assert np.diff(calm.moves[50:, 0]).var() < 0.1 * np.diff(raw.moves[50:, 0]).var()
    assert calm.true[50:].std() < 1.2 * raw.true[50:].std()


def test_data_that_cannot_be_learned_from_is_refused():
    data = SINGLE_LOOP.run(300, 0.3, seed=0).measurements()
    for given, words in [
        (between(data, -1, 30 * SECOND), "too little data"),
        ({"Y1": data["y1"], "u1": data["u1"]}, "did you mean 'Y1'"),
        (data | {"y1": Series.of(data["y1"].time, np.ones(300))}, "never changes"),
    ]:
        with pytest.raises(InputError, match=words):
            modelfile.train(SINGLE_LOOP.spec(), [given])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"inputs": ["y1"]}, "twice"),
        ({"noise_sd": {"u1": 1}}, "noise_sd: 'u1'"),
        ({"max_delay": "1h"}, "max_delay"),
    ],
)
def test_a_bad_spec_names_its_fault(keys, words):
    with pytest.raises(InputError, match=words):
        parse_spec(SINGLE_LOOP.spec() | keys)


@pytest.mark.parametrize(
    ("key", "value"), [("own", [[1.5]]), ("noise", [None]), ("delay", [[0]]), ("scale", [1])]
)
def test_a_damaged_model_file_is_refused(single, key, value):
    document = json.loads(single.to_json())
    document["parameters"][key] = value
    with pytest.raises(InputError, match="damaged"):
        modelfile.ModelFile.of(document)


def test_live_it_gives_the_replayed_estimates_and_metrics(column, http, unit):
    data = WOOD_BERRY.run(120, 0.3, seed=9).measurements(parse_time("2024-01-01T00:00:00Z"))
    path = deploy(http, unit, column)
    post(http, unit, data)
    assert_becomes(http, path, replay(column.estimator(), data))
    assert 0.1 < metric(http, "softgauge_reconciler_gain", unit=unit, variable="y1")[0] < 0.5


def test_the_worked_example_runs(tmp_path):
    example = ROOT / "examples" / "reconciliation"
    for command in (
        [SOFTGAUGE[0], example / "make_data.py"],
        [*SOFTGAUGE, "train", example / "column.toml", "history.csv", "--out", "column.json"],
        [*SOFTGAUGE, "replay", "column.json", "today.csv", "--out", "reconciled.csv"],
    ):
        subprocess.run(command, cwd=tmp_path, check=True)
    assert (tmp_path / "reconciled.csv").read_text().count(",good,") > 490
