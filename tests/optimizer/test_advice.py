import json
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from softgauge import modelfile
from softgauge.errors import InputError
from softgauge.kinds import parse_spec
from softgauge.simulation.steady import tilted_bowl, williams_otto
from tests.optimizer.support import first_moves, follow, table, train, truth
from tests.support import ROOT
from tests.support.servers import SOFTGAUGE

PLANT = williams_otto()


@pytest.fixture
def moves():
    return first_moves(PLANT, np.random.default_rng(0))


def advise(model_file, moves, **options):
    advice = model_file.model.advise(table(model_file.model, moves), **options)
    json.dumps(advice, allow_nan=False)
    return advice


def step(advice, move):
    return np.hypot((advice["next"]["FB"] - move["FB"]) / 3, (advice["next"]["T"] - move["T"]) / 30)


def respecified(model_file, **keys):
    document = json.loads(model_file.to_json())
    return modelfile.ModelFile.of(document | {"spec": document["spec"] | keys})


@pytest.mark.parametrize("outliers", [0, 0.1])
def test_the_reactor_is_led_to_its_optimum_within_its_limits(reactor, outliers):
    run = follow(PLANT, reactor.model, seed=0, outliers=outliers)
    assert 0 < run.gap < 1
    assert run.feasible
    assert run.excesses.max() < 3


def test_a_history_that_points_the_wrong_way_is_overruled():
    plant = tilted_bowl()
    run = follow(plant, train(plant).model, seed=0)
    assert run.gap < 0.04
    assert run.feasible


def test_advice_is_repeatable_and_its_gain_comes_true(reactor, moves):
    advice = advise(reactor, moves)
    assert advice == advise(modelfile.ModelFile.from_json(reactor.to_json()), moves)
    gain = truth(PLANT, reactor.model, moves[-1])[0] - truth(PLANT, reactor.model, advice["next"])[0]
    assert gain > 0
    assert abs(gain - advice["expected_gain"]) < 3 * advice["expected_gain_sd"]
    assert step(advice, moves[-1]) <= 0.25 + 1e-9
    assert all(limit["chance_of_breaking"] < 0.007 for limit in advice["limits"].values())


def test_a_declined_move_is_followed_by_a_shorter_one(reactor, moves):
    first = advise(reactor, moves)
    second = advise(reactor, moves, declined=np.array([list(first["next"].values())]))
    assert 0 < step(second, moves[-1]) <= step(first, moves[-1]) / 2 + 1e-9


def test_it_says_so_when_no_safe_move_helps(reactor):
    feed_at_its_least = respecified(reactor, maximize="-FB - T", limits={"XA": {"max": 1}}, noise_sd={})
    advice = advise(feed_at_its_least, [PLANT.read((4, 70), np.random.default_rng(0))])
    assert (advice["status"], advice["next"], advice["expected_gain"]) == ("hold", {"FB": 4, "T": 70}, 0)


@pytest.mark.parametrize("start", [(4.5, 95), (7.6, 83)])
def test_a_start_outside_the_limits_or_ranges_is_led_back(reactor, start):
    rng = np.random.default_rng(0)
    path = [PLANT.read(start, rng)]
    advice = advise(reactor, path)
    assert advice["status"] == "recover"
    assert advice["best_move"] is None
    for _ in range(5):
        assert 4 <= advice["next"]["FB"] <= 7
        path.append(PLANT.read(list(advice["next"].values()), rng))
        advice = advise(reactor, path)
        assert step(advice, path[-1]) <= 0.25 + 1e-9
    assert truth(PLANT, reactor.model, path[-1])[1] < 0


def test_limits_that_cannot_be_met_get_no_move(reactor, moves):
    advice = advise(respecified(reactor, limits={"XA": {"max": -0.2}, "XG": {"max": 0.08}}), moves)
    assert advice["status"] == "infeasible"
    assert "XA" in advice["message"]
    assert step(advice, moves[-1]) == 0


def test_no_move_is_advised_where_the_limits_cannot_be_met_even_from_outside_the_ranges(reactor, moves):
    moves.append(PLANT.read((7.6, 83), np.random.default_rng(0)))
    advice = advise(respecified(reactor, limits={"XA": {"max": -0.2}, "XG": {"max": 0.08}}), moves)
    assert (advice["status"], step(advice, moves[-1])) == ("infeasible", 0)


def test_a_reading_far_beyond_a_limit_is_checked_before_moving_on(reactor, moves):
    doubted = [*moves, moves[-1] | {"XG": 0.3}]
    advice = advise(reactor, doubted)
    assert (advice["status"], step(advice, moves[-1])) == ("measure", 0)
    assert "XG in move 6" in advice["warnings"][0]
    assert advise(reactor, [*doubted, moves[-1]])["status"] == "move"

    cliff = PLANT.read((6.35, 88), np.random.default_rng(0)) | {"XG": 0.16}
    assert advise(reactor, [*moves, cliff])["best_move"] <= len(moves)
    assert advise(reactor, [*moves, cliff, cliff])["status"] == "recover"


def test_missing_and_wild_readings_are_named_and_cause_no_wild_move(reactor, moves):
    moves[0]["T"], moves[2]["profit"], moves[-1]["XG"] = np.nan, -9999, np.nan
    advice = advise(reactor, moves)
    for words in ("Move 1 lacks", "profit in move 3", "no reading of XG"):
        assert words in " ".join(advice["warnings"])
    assert truth(PLANT, reactor.model, advice["next"])[1] < 0

    for unread in ([move | {"XA": np.nan} for move in moves], [*moves, {"FB": 6.5, "T": 82}]):
        advice = advise(reactor, unread)
        assert (advice["status"], step(advice, unread[-1])) == ("measure", 0)
    for last, words in (
        ({"FB": 6.0}, "no value of the input 'T'"),
        ({"FB": 6000, "T": 80}, "check its unit"),
    ):
        with pytest.raises(InputError, match=words):
            advise(reactor, [*moves, last])


@pytest.mark.parametrize(("tag", "mark"), [("profit", -9999), ("XA", -9999), ("XG", 1e30)])
def test_no_move_rests_on_a_tag_that_has_only_given_a_no_value_number(reactor, moves, tag, mark):
    marked = [move | {tag: mark} for move in moves]
    for path in (marked[-1:], marked):
        advice = advise(reactor, path)
        assert (advice["status"], step(advice, moves[-1])) == ("measure", 0)
        assert f"readings of {tag} are far" in advice["message"]
    again = advise(reactor, [marked[-1], moves[-1]])
    assert again["status"] == "move"
    assert abs(again["expected_gain"]) < 200
    assert truth(PLANT, reactor.model, again["next"])[1] < 0


def test_readings_in_another_unit_than_the_history_are_named(reactor, moves):
    advice = advise(reactor, [move | {"profit": 1000 * move["profit"]} for move in moves])
    assert "readings of profit are far from all of its history" in advice["warnings"][0]


def test_a_gain_that_has_no_value_is_said_to_be_unknown(reactor, moves):
    advice = advise(respecified(reactor, maximize="log(profit)"), moves)
    assert (advice["status"], advice["expected_gain"]) == ("move", None)
    assert "gain is unknown" in advice["message"]


def test_the_published_method_nears_the_optimum_but_breaks_limits():
    run = follow(PLANT, train(PLANT, method="published").model, seed=0, count=8)
    assert run.last_gap < run.start_gap / 4
    assert run.excesses.max() > 3


def test_too_little_history_is_refused():
    with pytest.raises(InputError, match=r"too little: 8 rows .* at least 15"):
        train(replace(PLANT, history_rows=8))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"minimize": "XA"}, "either maximize or minimize"),
        ({"maximize": "profit +"}, "maximize: ends where"),
        ({"limits": {"T": {"max": 90}}}, "'T' is an input"),
        ({"limits": {"XA": {"min": 2, "max": 1}}}, "limits.XA: min must be below max"),
        ({"noise_sd": {"proft": 1}}, "did you mean 'profit'"),
        ({"inputs": {"FB": {"min": 4}}}, "inputs.FB.max: is required"),
    ],
)
def test_a_bad_spec_names_its_fault(keys, words):
    with pytest.raises(InputError, match=words):
        parse_spec(PLANT.spec | keys)


@pytest.mark.parametrize(
    ("key", "value"), [("lengths", [1.0]), ("y", [None] * 300), ("scale", -1), ("x", [])]
)
def test_a_damaged_model_file_is_refused(reactor, key, value):
    document = json.loads(reactor.to_json())
    document["parameters"]["outputs"]["XA"][key] = value
    with pytest.raises(InputError, match="damaged"):
        modelfile.ModelFile.of(document)


def test_the_worked_example_runs_on_files_without_times(tmp_path):
    subprocess.run([SOFTGAUGE[0], ROOT / "examples/optimization/make_data.py"], cwd=tmp_path, check=True)
    command = [*SOFTGAUGE, "advise", ROOT / "examples/optimization/reactor.toml", "--history", "history.csv"]
    done = subprocess.run(
        [*command, "--moves", "moves.csv", "--json"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    advice = json.loads(done.stdout)
    assert advice["status"] == "move"
    assert 0 < step(advice, {"FB": 6.9, "T": 83}) <= 0.25 + 1e-9
