"""Pairs, scores and verdicts."""

import numpy as np
import pytest
from scipy.signal import lfilter

from softgauge import modelfile
from softgauge.estimates import Z95, Estimates, Status
from softgauge.kinds import Validation
from softgauge.measurements import Quality, Series
from softgauge.runtime.engine import RunOptions
from softgauge.scoring.comparison import chance_of_luck, compare, overall
from softgauge.scoring.pairs import Assay, pair
from softgauge.scoring.scores import baselines, score
from softgauge.scoring.trial import run_trial
from softgauge.scoring.verdicts import judge
from softgauge.times import DAY, MINUTE
from tests.support.plants import START, batch_data, batch_model, sensor_data, sensor_model


def rows(time, value, status=None):
    value = np.array(value, float)[:, None]
    status = np.array(status or [0] * len(time), np.uint8)
    return Estimates(("y",), np.array(time), value, value, value - 1, value + 1, status, [()] * len(time), {})


def with_errors(errors):
    errors = np.array(errors, float)
    return Validation(np.arange(len(errors)), np.zeros(len(errors)), errors, errors - 9, errors + 9)


def test_a_lab_meets_the_row_that_held_at_its_time_and_never_a_later_or_a_bad_one():
    estimates = rows([10, 20, 30, 60], [1, 2, 3, 6], [0, Status.UNCERTAIN, Status.BAD, 0])
    labs = Series.of([9, 10, 29, 30, 45, 69, 70], np.zeros(7))
    np.testing.assert_equal(
        pair(estimates, Assay("y"), labs, 10).estimate, [np.nan, 1, 2, np.nan, np.nan, 6, np.nan]
    )


def test_a_filters_interval_gains_the_noise_of_the_assay():
    pairs = pair(rows([0, 10], [10, 30]), Assay("y", relative_sd=0.1), Series.of([5], [0]), None)
    assert (pairs.estimate[0], pairs.upper[0]) == pytest.approx((20, 20 + (1 + (2 * Z95) ** 2) ** 0.5))


def test_scores_of_a_case_worked_by_hand():
    labs = Series.of([0, 10, 20, 30], [1, 3, 7, 8])
    pairs = pair(rows([0, 10, 20, 30], [2, 3, 4, np.nan]), Assay("y"), labs, 10)
    expected = {
        "labs": 3,
        "missed": 1,
        "rmse": (10 / 3) ** 0.5,
        "bias": -2 / 3,
        "r2": 26 / 56,
        "coverage": 2 / 3,
    }
    assert score(pairs) == pytest.approx(expected)
    assert baselines(labs[:3], labs) == pytest.approx({"mean": 56**0.5 / 3, "last_lab": 10**0.5})
    assert baselines(labs[:3], labs, lab_delay=11)["last_lab"] == 6


def test_a_filter_is_never_scored_on_a_lab_that_it_has_seen():
    data = batch_data(100)
    shifted = data | {"titer": Series.of(data["titer"].time, np.add(data["titer"].value, [0, 0.05]))}
    first, second = (run_trial(batch_model(), each, RunOptions(START)) for each in (data, shifted))
    assert first.estimates.value[-1, 1] != second.estimates.value[-1, 1]
    np.testing.assert_equal(first.pairs["titer"].estimate, second.pairs["titer"].estimate)


def test_a_model_that_flags_most_of_its_rows_is_not_praised():
    data = sensor_data(400, seed=1, start=START + DAY)
    assert run_trial(sensor_model(), data, RunOptions()).verdict.code == "worth_deploying"
    data["flow"].quality[:] = Quality.UNCERTAIN
    verdict = run_trial(sensor_model(), data, RunOptions()).verdict
    assert verdict.code == "doubtful" and "100% of the rows" in str(verdict)


def test_data_without_dates_counts_as_seen_only_if_it_is_the_training_data():
    training, other = (sensor_data(200, seed, lab_every=4, start=5 * MINUTE) for seed in (1, 2))
    model_file = modelfile.train(sensor_model().document.spec, [training])[0]
    assert run_trial(model_file, other, RunOptions()).verdict.code == "worth_deploying"
    assert "flatters" in str(run_trial(model_file, training, RunOptions()).verdict)


@pytest.mark.parametrize(
    ("changed", "follows_labs", "code", "words"),
    [
        ({}, True, "worth_deploying", "50% less than taking the last lab"),
        ({"labs": 9}, True, "too_few_labs", "9 of the 10"),
        ({"mean": 1.02}, False, "not_worth_deploying", "about the same as simply taking the mean"),
        ({"mean": 0.0}, True, "not_worth_deploying", "worse than simply taking the mean"),
        ({"last_lab": 0.5}, True, "not_worth_deploying", "worse than simply taking the last lab"),
        ({"last_lab": 0.5}, False, "doubtful", "--lab-delay"),
        ({"mean": 1.1}, True, "doubtful", "explains only 17%"),
        ({"pls": 0.8}, False, "doubtful", "PLS is smaller"),
        ({"coverage": 0.6}, True, "doubtful", "held only 60%"),
        ({"missed": 50}, True, "doubtful", "50 of the 100"),
    ],
)
def test_verdicts(changed, follows_labs, code, words):
    others = {"mean": 3.0, "last_lab": 2.0, "pls": 1.0}
    sound = {"labs": 50, "missed": 0, "rmse": 1.0, "coverage": 0.95, "baselines": others}
    scores = sound | changed | {"baselines": {key: changed.get(key, others[key]) for key in others}}
    verdict = judge({"sound": sound, "y": scores}, follows_labs)
    assert verdict.code == code and words in str(verdict)


@pytest.mark.parametrize(("count", "pole"), [(10, 0), (40, 0.5), (300, 0.9)])
def test_equally_good_models_are_seldom_told_apart_even_when_their_errors_persist(count, pole):
    errors = lfilter([1], [1, -pole], np.random.default_rng(0).normal(size=(2, 1000, count + 100)))[..., 100:]
    chances = np.array([chance_of_luck(each) for each in np.abs(errors[0]) - np.abs(errors[1])])
    assert 0.02 < (chances < 0.05).mean() < 0.1


def test_one_mistyped_lab_does_not_decide_a_comparison():
    noise = np.random.default_rng(0).normal(size=(2, 40))
    live, shadow = with_errors([*noise[0], 900]), with_errors([*noise[1], 897])
    assert compare("y", live, shadow, "shadow").verdict.code == "no_clear_difference"


def test_a_shadow_does_not_win_by_skipping_labs_or_while_it_loses_elsewhere():
    noise = np.random.default_rng(0).normal(size=60)
    live, better = with_errors(noise), with_errors(noise / 3)
    wins, loses = compare("y", live, better, "shadow"), compare("z", better, live, "shadow")
    assert (wins.verdict.code, loses.verdict.code) == ("shadow_better", "live_better")
    assert overall({"y": wins, "z": loses}, "shadow").code == "live_better"
    skipping = with_errors(np.where(np.abs(noise) > 1, np.nan, noise / 3))
    assert compare("y", live, skipping, "shadow").verdict.code == "no_clear_difference"


def test_nor_does_the_live_version_win_by_skipping_labs():
    noise = np.random.default_rng(0).normal(size=60)
    skipping = with_errors(np.where(np.arange(60) < 25, np.nan, noise / 3))
    verdict = compare("y", skipping, with_errors(noise), "shadow").verdict
    assert verdict.code == "no_clear_difference"
    assert "The live version had no usable estimate at 25 of 60 results" in str(verdict)
