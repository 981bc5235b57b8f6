"""Train, replay and check."""

from pathlib import Path

import pytest

from softgauge.modelfile import load_model
from softgauge.runtime.replay import replay
from softgauge.times import MINUTE
from tests.cli.tables import write_csv
from tests.support.api import parse_estimates
from tests.support.contract import assert_same_estimates
from tests.support.plants import BATCH_SPEC, SENSOR_SPEC, START, batch_data, sensor_model

TRAIN = ("train", "spec.toml", "data.csv", "--out", "new.json")
REPLAY = ("replay", "model.json", "data.csv")


@pytest.fixture
def files(plant, tmp_path):
    (tmp_path / "model.json").write_bytes(sensor_model().to_json())
    (tmp_path / "cut.json").write_bytes(sensor_model().to_json()[:200])
    (tmp_path / "typo.toml").write_text(SENSOR_SPEC.replace("max_delay", "max_dely"))
    (tmp_path / "batch.toml").write_text(BATCH_SPEC)
    (tmp_path / "empty.csv").write_text("")
    write_csv(tmp_path / "batch.csv", batch_data(50))
    return plant


def test_train_prints_scores_and_a_verdict_and_replay_runs_its_model(run, plant):
    assert "Worth deploying. On 99 lab results" in run(*TRAIN).out
    summary = run(*TRAIN, "--json").json()
    assert summary["verdict"] == "worth_deploying" and summary["scores"]["purity"]["r2"] > 0.95

    shown = run("replay", "new.json", "data.csv", "--lab-delay", "10min")
    expected = replay(load_model("new.json").estimator(), plant, lab_delay=10 * MINUTE)
    assert_same_estimates(parse_estimates(shown.out), expected)
    assert "400 rows: " in shown.err


def test_a_report_changes_none_of_the_rows(run, files):
    for arguments in (REPLAY, ("replay", "batch.toml", "batch.csv")):
        plain = run(*arguments).out
        assert not run(*arguments, "--out", "rows.csv", "--report", "report.html").out
        assert Path("rows.csv").read_text() == plain
        assert Path("report.html").read_text().startswith("<!doctype html>")


def test_the_plants_tags_can_be_mapped_to_the_models_names(run, files):
    write_csv("other.csv", {"FI=1" if tag == "flow" else tag: series for tag, series in files.items()})
    assert run("replay", "model.json", "other.csv", "--map", "flow=FI=1").out == run(*REPLAY).out
    assert "the data has no tag 'flow'" in run("replay", "model.json", "other.csv").err
    run(*TRAIN)
    run("train", "spec.toml", "other.csv", "--map", "flow=FI=1", "--out", "mapped.json")
    assert Path("mapped.json").read_bytes() == Path("new.json").read_bytes()


def test_a_file_in_a_folder_of_data_is_an_input_too(run, files):
    Path("friday").mkdir()
    Path("data.csv").rename("friday/lab.csv")
    Path("link.csv").symlink_to("friday/lab.csv")
    for command in (("replay", "model.json"), ("train", "spec.toml"), ("smooth", "batch.toml")):
        for out in ("friday/lab.csv", "link.csv"):
            assert "would be overwritten" in run.refusal(*command, "friday", "--out", out)
    Path("friday/report.html").write_text("an earlier report")
    replayed = run(
        "replay", "model.json", "friday", "--report", "friday/report.html", "--out", "friday/new.csv"
    )
    assert replayed.err.count("would read it as data") == 1


@pytest.mark.parametrize("command", ["replay", "smooth", "forecast"])
def test_a_filter_says_what_it_takes_for_an_absent_input(run, files, command):
    Path("fed.toml").write_text(
        BATCH_SPEC.replace("mu * cells", "mu * cells * feed") + "[inputs]\nfeed = 1.5"
    )
    arguments = (command, "fed.toml", "batch.csv")
    usual = run(*arguments).err
    assert "note: the data has no tag 'feed', so feed stays at its default, 1.5" in usual
    assert "warning" not in usual
    assert "so feed stays at 2\n" in run(*arguments, "--initial", "feed=2").err
    assert "warning: the data has no tag 'FI-2'" in run(*arguments, "--map", "feed=FI-2").err


def test_bare_times_are_in_a_filters_unit_unless_they_are_dates(run, files):
    def times(*arguments):
        return parse_estimates(run("replay", "batch.toml", *arguments).out).time.tolist()

    Path("bare.csv").write_text("time,cells\n0,1.01\n0.5,1.05\n2,1.22\n")
    assert times("bare.csv") == [0, 30 * MINUTE, 120 * MINUTE]
    assert times("bare.csv", "--time-unit", "min")[-1] == 2 * MINUTE
    assert "read in h, as in the spec" in run("smooth", "batch.toml", "bare.csv").err
    assert "read in h, as in the spec" in run("train", "batch.toml", "bare.csv", "--out", "new.json").err

    Path("excel.csv").write_text("time,titer\n45292,0.01\n45292.25,3.2\n")
    assert times("excel.csv") == [START, START + 360 * MINUTE]
    assert "--time-unit" in run.refusal(
        "replay", "batch.toml", "bare.csv", "excel.csv", "--start", "2024-01-01"
    )


def test_an_optimizer_trains_on_rows_without_times(run):
    Path("spec.toml").write_text(
        'kind = "optimizer"\nname = "o"\nmaximize = "gain"\ninputs = { flow = { min = 0, max = 30 } }'
    )
    Path("data.csv").write_text("flow,gain\n" + "".join(f"{n},{n * (30 - n) + n % 3}\n" for n in range(30)))
    assert "Ready to advise" in run(*TRAIN, "--report", "report.html").out
    assert run(*TRAIN, "data.csv", "--json").json()["rows"] == 60


def test_tables_without_times_do_not_silently_replace_each_other(run, plant):
    Path("data.csv").write_text("flow,purity\n1.5,2.5\n0.5,3.5\n")
    assert "join the files" in run.refusal(*TRAIN, "data.csv")


def test_check_explains_a_spec(run, files):
    assert "It estimates purity" in run("check", "spec.toml").out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("check", "absent.toml"), "cannot read absent.toml"),
        (("check", "typo.toml"), "did you mean 'max_delay'"),
        (("check", "data.csv"), "not valid TOML"),
        (("train", "spec.toml", "--out", "new.json"), "learned from data"),
        (("train", "spec.toml", "batch.csv", "--out", "new.json"), "no tag 'flow'"),
        (("train", "spec.toml", "empty.csv", "--out", "new.json"), "empty.csv"),
        (("train", "spec.toml", "data.csv", "--out", "data.csv"), "would be overwritten"),
        (("train", "spec.toml", "data.csv", "--out", "."), "is a folder"),
        ((*TRAIN, "--report", "new.json"), "named for two"),
        ((*TRAIN, "--unit", "column"), "either files or --unit"),
        ((*TRAIN, "--batch", "B1"), "--batch"),
        ((*TRAIN, "--map", "flow=absent"), "no tag 'absent'"),
        ((*TRAIN, "--exclude", "2024-01-01"), "write two times"),
        ((*TRAIN, "--exclude", "2024-01-02/2024-01-01"), "ends before it begins"),
        ((*TRAIN, "--exclude", "2023-01-01/2025-01-01"), "no data is left"),
        ((*TRAIN, "--from", "yesterday"), "--from: 'yesterday' is not a time"),
        ((*TRAIN, "--timezone", "Mars"), "not a time zone"),
        (("replay", "spec.toml", "data.csv"), "is a spec, not a model"),
        (("replay", "cut.json", "data.csv"), "not valid JSON"),
        (("replay", "model.json", "batch.csv", "--report", "report.html"), "no samples of the model's tags"),
        ((*REPLAY, "--lab-delay", "5"), "--lab-delay"),
        ((*REPLAY, "--initial", "flow=1"), "only a batch"),
        ((*REPLAY, "--map", "flw=x"), "did you mean 'flow'"),
        ((*REPLAY, "--map", "flow=a", "--map", "flow=b"), "'flow' is given twice"),
        ((*REPLAY, "--report", "model.json"), "would be overwritten"),
        (("replay", "batch.toml", "batch.csv", "--initial", "cells=many"), "cannot read 'many'"),
        (("push", "spec.toml"), "is a spec, not a model"),
        (("push", "model.json"), "cannot reach"),
        (("push", "model.json", "--url", "http://[oops"), "not a service's URL"),
        (("send", "data.csv", "--unit", "a/b"), "leave out '/'"),
    ],
)
def test_bad_input_gets_one_clear_message_and_changes_no_file(run, files, arguments, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in run.refusal(*arguments)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
