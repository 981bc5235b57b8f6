"""Training on awkward data, specs and model files, and the notebook API."""

import json

import numpy as np
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV, cross_val_score

from softgauge import modelfile
from softgauge.errors import USER_ERRORS, InputError, ModelError
from softgauge.estimates import Status
from softgauge.kinds import parse_spec
from softgauge.measurements import Series
from softgauge.models.ppcr import PPCR, MixturePPCR
from softgauge.models.ppcr.cleaning import error_codes
from softgauge.runtime.replay import replay
from softgauge.simulation.ppcr_examples import wide_plant
from softgauge.specs import read_toml
from softgauge.times import DAY
from tests.ppcr.support import as_measurements, r2, read_case, train
from tests.support import plants

QUICK = {"modes": 1, "components": 2}


@pytest.fixture
def plant():
    """Four inputs from two causes, and an output."""
    rng = np.random.default_rng(0)
    causes = rng.normal(size=(100, 2))
    inputs = causes @ rng.normal(size=(2, 4)) + 0.05 * rng.normal(size=(100, 4))
    return inputs, causes @ [1, -0.5] + 0.05 * rng.normal(size=100)


def estimate(model_file, inputs):
    return replay(model_file.estimator(), as_measurements(inputs)).value


def warnings(model_file):
    return " ".join(model_file.document.summary["warnings"])


@pytest.mark.parametrize(
    "keys", [{}, {"method": "mixture"}, {"method": "local", "modes": None, "neighbours": 30}]
)
def test_constant_empty_duplicate_and_collinear_columns_train_and_are_named(plant, keys):
    x, y = plant
    x = np.column_stack([x, np.full(100, 0.1), np.full(100, np.nan), x[:, 0], x[:, 1] - x[:, 2]])
    model_file = train(as_measurements(x, y), **QUICK | keys)
    assert r2(estimate(model_file, x)[:, 0], y) > 0.97
    assert all(
        phrase in warnings(model_file) for phrase in ("x5 is constant", "x6 has no", "x7 duplicates x1")
    )


def test_units_do_not_matter_and_training_repeats_exactly(plant):
    x, y = plant
    model_file, units = train(as_measurements(x, y), **QUICK), np.array([1e-9, 1, 1e9, 1e3])
    assert train(as_measurements(x, y), **QUICK).to_json() == model_file.to_json()
    rescaled = train(as_measurements(x * units, y * 1e-9), **QUICK)
    np.testing.assert_allclose(estimate(rescaled, x * units) * 1e9, estimate(model_file, x), atol=1e-3)


def test_a_shutdown_sentinels_and_a_mistyped_lab_do_no_harm(plant):
    x, y = plant
    spoiled, labs = x.copy(), y.copy()
    spoiled[20:25, 1], labs[70] = -9999, 5000
    data = {
        tag: Series.of(s.time + 200 * DAY * (np.arange(100) >= 50), s.value)
        for tag, s in as_measurements(spoiled, labs).items()
    }
    model_file = train(data, max_delay="2min", **QUICK)
    assert r2(estimate(model_file, x)[:, 0], y) > 0.98
    assert "wild values of x2" in warnings(model_file)
    assert "y1 were left out (1), such as 5000" in warnings(model_file)


def test_a_long_shutdown_with_live_transmitters_is_not_learned_as_normal(plant):
    x, y = plant[0].copy(), plant[1].copy()
    x[40:65], y[40:65] = 0.1 * x[40:65] - 30, np.nan
    model_file = train(as_measurements(x, y), **QUICK)
    good = replay(model_file.estimator(), as_measurements(x)).status == Status.GOOD
    assert not good[40:65].any()
    assert good[~np.isnan(y)].mean() > 0.95
    assert "25 rows far from where any lab was taken" in warnings(model_file)


def test_a_run_of_error_codes_among_the_labs_is_left_out(plant):
    x, y = plant
    labs = y.copy()
    labs[40:44], labs[70] = -7777, 5000
    model_file = train(as_measurements(x, labs), **QUICK)
    assert r2(estimate(model_file, x)[:, 0], y) > 0.98
    assert "y1 were left out (5), such as -7777" in warnings(model_file)


def test_an_error_code_is_left_out_even_if_it_fills_most_rows(plant):
    x, y = plant
    spoiled = x.copy()
    spoiled[::3, 1] = 32767
    model_file = train(as_measurements(spoiled, np.where(np.arange(100) % 4, -9999, y)), **QUICK)
    estimates = replay(model_file.estimator(), as_measurements(spoiled))
    assert r2(estimates.value[:, 0], y) > 0.98
    assert all("x2 is an outlier" in reasons for reasons in estimates.reasons[::3])
    assert "34 wild values of x2" in warnings(model_file)
    assert "y1 were left out (75), such as -9999." in warnings(model_file)


def test_a_reading_that_only_looks_like_a_code_is_kept():
    assert not error_codes(np.array([999.0, 1000, 1000, 1000, 1000, 1001])).any()


def test_a_rare_grade_is_not_taken_for_mistyped_labs(plant):
    x, y = plant[0].copy(), plant[1].copy()
    x[40:48] += 8
    y[40:48] += 300
    model_file = train(as_measurements(x, y), **QUICK)
    assert "Implausible" not in warnings(model_file)


@pytest.mark.parametrize("every", [1, 6])
def test_with_many_inputs_and_few_labels_it_keeps_up_with_pls(every):
    example = wide_plant(1)
    labels = np.where(np.arange(110) % every == 0, example.labels[:110], np.nan)
    model_file = train(as_measurements(example.inputs[:110], labels))
    peer = GridSearchCV(PLSRegression(), {"n_components": [1, 2, 4, 6]}, scoring="neg_mean_squared_error")
    peer.fit(example.inputs[:110:every], example.labels[:110:every])
    ours, theirs = estimate(model_file, example.inputs[110:])[:, 0], peer.predict(example.inputs[110:])
    assert 1 - r2(ours, example.truth[110:]) < 1.2 * (1 - r2(theirs, example.truth[110:]))
    assert ("only 19 lab results" in warnings(model_file)) == (every == 6)


@pytest.mark.parametrize("keys", [{}, {"method": "mixture"}, {"method": "local", "modes": None}])
def test_the_smallest_problem_trains(plant, keys):
    x, y = plant[0][:12, :1], np.where(np.arange(12) % 2, np.nan, 2 * plant[0][:12, 0])
    assert r2(estimate(train(as_measurements(x, y), **keys), x)[:, 0], 2 * x[:, 0]) > 0.9


@pytest.mark.parametrize(
    "keys", [{}, {"method": "mixture"}, {"method": "local", "modes": None, "neighbours": 20}]
)
def test_each_output_has_its_own_labels(plant, keys):
    x, y = plant
    truth = np.column_stack([y, x[:, 0] - x[:, 3]])
    labels = np.where(np.arange(100)[:, None] % [2, 4] == [0, 1], truth, np.nan)
    model_file = train(as_measurements(x, labels), **QUICK | keys)
    assert model_file.document.summary["labs"] == {"y1": 50, "y2": 25}
    assert all(r2(*pair) > 0.95 for pair in zip(estimate(model_file, x).T, truth.T, strict=True))


def test_the_summary_finds_the_input_and_delay_that_matter_and_admits_to_noise():
    x = np.random.default_rng(1).normal(size=(200, 4))
    labels = np.column_stack([np.roll(x[:, 1], 3) + 0.05 * x[:, 3], x[::-1, 3]])
    spec = {"kind": "ppcr", "name": "n", "period": "1min", "inputs": ["x1", "x2", "x3"], "max_delay": "4min"}
    model_file, validation = modelfile.train(
        spec | QUICK | {"outputs": ["y1", "y2"]}, [as_measurements(x, labels)]
    )
    summary, held = model_file.document.summary, validation["y1"]
    assert summary["delays"]["x2"] == 3
    assert summary["importance"]["y1"]["x2"] > 0.9
    assert summary["scores"]["y1"]["rmse"] == pytest.approx(
        np.sqrt(np.mean((held.estimate - held.measured) ** 2))
    )
    assert summary["scores"]["y2"]["r2"] < 0.1
    assert "y2 is estimated hardly better than by its mean" in warnings(model_file)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: (x, np.where(np.arange(100) < 3, y, np.nan)), "y1 has 3 labs"),
        (lambda x, y: (x, 0 * y + 7), "y1 is always 7"),
        (lambda x, y: (0 * x, y), "no input can be used: x1 is constant"),
        (lambda x, y: (x * np.nan, y), "no input can be used: x1 has no usable"),
        (lambda x, y: (x[:6], y[:6]), "only 6 rows"),
    ],
)
def test_data_that_cannot_train_gets_a_message(plant, change, message):
    with pytest.raises(USER_ERRORS, match=message):
        train(as_measurements(*change(*plant)))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"inputs": ["x1", "x1"]}, "inputs: 'x1' is listed twice"),
        ({"inputs": ["x1", "x22"]}, "no tag 'x22'; did you mean 'x2'"),
        ({"outputs": ["alarm"]}, "outputs: 'alarm' is already"),
        ({"max_age": {"x11": "5min"}}, "max_age: 'x11' is neither"),
        ({"max_delay": "2d"}, "max_delay: at most 1000 periods"),
        ({"phi": 1}, 'phi needs method "local"'),
        ({"mode": 2}, "did you mean 'modes'"),
    ],
)
def test_a_wrong_spec_names_the_key(plant, keys, message):
    with pytest.raises(InputError, match=message):
        train(as_measurements(*plant), **keys)


def test_max_age_is_set_for_the_model_and_overridden_for_a_tag(plant):
    model_file = train(
        as_measurements(plant[0]), max_age="5min", tags={"x2": {"max_age": "1h"}, "x3": {"min": -9}}
    )
    ages = [hold["max_age"] for hold in model_file.document.summary["holds"].values()]
    assert ages == ["5min", "1h", "5min", "5min"]
    kind, spec = parse_spec(model_file.document.spec)
    assert "estimates nothing" in kind.check(spec)[-1]


def leaves(node, path=()):
    if isinstance(node, dict) or (isinstance(node, list) and node and isinstance(node[0], dict)):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from leaves(child, (*path, key))
    else:
        yield path


@pytest.mark.parametrize("damage", [None, "text", [], [[1.0]], -1, 10**30])
def test_a_damaged_model_file_is_refused_or_still_runs(damage):
    raw, data = plants.sensor_model().to_json(), plants.sensor_data(20, dirty=True)
    refused = 0
    for *parents, key in leaves(json.loads(raw)["parameters"]):
        document = json.loads(raw)
        node = document["parameters"]
        for parent in parents:
            node = node[parent]
        node[key] = damage
        try:
            model = modelfile.ModelFile.of(document).estimator()
        except InputError:
            refused += 1
        else:
            assert len(replay(model, data)) > 15
    assert refused > 25


def test_the_notebook_api_follows_scikit_learn(plant):
    x, y = plant
    model = clone(PPCR(**QUICK)).set_params(seed=1)
    with pytest.raises(ModelError, match="call fit first"):
        model.predict(x)
    mean, sd = model.fit(x[:70], y[:70]).predict(x[70:], return_std=True)
    assert mean.shape == sd.shape == (30,)
    assert np.mean(np.abs(mean - y[70:]) < 2 * sd) >= 0.85
    with pytest.raises(ModelError, match="X has 2 columns"):
        model.predict(x[:, :2])
    assert cross_val_score(MixturePPCR(), x, y, cv=3).min() > 0.98


def test_the_notebook_api_refuses_shuffled_columns_and_odd_settings(plant):
    x, y = pl.DataFrame(plant[0], list("abcd")), plant[1]
    model = MixturePPCR().fit(x, y)
    assert model.score(x, y) == model.score(plant[0], y)
    with pytest.raises(ModelError, match="column 'b' where the model was fitted with 'a'"):
        model.predict(x.select("b", "a", "c", "d"))
    with pytest.raises(ModelError, match="y has the shape"):
        model.score(x, y[:5])
    for key, value in (("max_delay", "5min"), ("max_delay", None), ("modes", 1.5), ("seed", -1)):
        with pytest.raises(ModelError, match=f"{key} must be"):
            PPCR().set_params(**{key: value}).fit(x, y)


def test_tennessee_eastman_faults_are_found_with_few_false_alarms(cases):
    folder = cases / "tennessee-eastman"
    model = modelfile.train(read_toml(folder / "model.toml"), [read_case(folder / "train.csv")])[
        0
    ].estimator()
    alarms = {p.stem: replay(model, read_case(p)).diagnostics["alarm"] for p in folder.glob("[fn]*.csv")}
    assert alarms.pop("normal").mean() <= 0.02
    assert np.mean([alarm[160:] for alarm in alarms.values()]) >= 0.6
