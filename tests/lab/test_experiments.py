import csv
import json
import multiprocessing
import os
import signal
from dataclasses import replace

import pytest
from click.testing import CliRunner

from tidings_lab.commands import main
from tidings_lab.errors import LabError
from tidings_lab.experiments import EXPERIMENTS, Setup, saved
from tidings_lab.experiments.model import Outcome
from tidings_lab.experiments.pool import run_in_processes
from tidings_lab.experiments.runner import choose_cases
from tidings_lab.reports import Report, write_report
from tidings_lab.sim import simulate

TINY = Setup(scale=0.001, repeats=1, warmup=10, cycles=30)
TINY_OPTIONS = ["--scale", "0.002", "--warmup", "10", "--cycles", "60", "--jobs", "2"]


def experiment(name, out, *options):
    return CliRunner().invoke(main, ["experiment", name, "--out", out, *TINY_OPTIONS, *options])


@pytest.mark.parametrize(
    "name", [name for name, one in EXPERIMENTS.items() if one.simulate is simulate]
)
def test_every_experiment_runs_and_shows_the_papers_figure(name, tmp_path):
    cases = choose_cases(EXPERIMENTS[name], TINY)
    outcomes = [Outcome(case.labels, [simulate(case.scenario)]) for case in cases]
    sections = list(EXPERIMENTS[name].sections(outcomes))
    series = [one for section in sections for plot in section.plots for one in plot.series]
    assert any(one.published for one in series)
    assert all(one.points and None not in one.points.values() for one in series)
    assert write_report(Report(name, "", sections), tmp_path).read_text().count("<svg")
    assert list(tmp_path.glob("*.csv"))


def test_table_one_has_all_fifteen_pairs_at_its_cache_sizes():
    configs = [case.scenario.config() for case in choose_cases(EXPERIMENTS["eviction"], Setup())]
    assert len({(one.data_cache_policy, one.path_cache_policy) for one in configs}) == 15
    assert {(one.data_cache_items, one.path_cache_items) for one in configs} == {(50, 250)}


def test_the_ablation_takes_back_every_change_one_at_a_time():
    default, *cases, paper = choose_cases(EXPERIMENTS["ablation"], Setup())
    settings = [case.scenario.settings for case in cases]
    assert all(len(one) == 1 for one in settings)
    together = {name: value for one in settings for name, value in one.items()}
    assert replace(default.scenario, settings=together).config() == paper.scenario.config()
    assert default.scenario.config() not in [case.scenario.config() for case in cases]


def test_an_experiment_goes_on_from_the_runs_that_had_finished(tmp_path):
    def results():
        cases = json.loads((tmp_path / "results.json").read_text())["cases"]
        return [case["estimates"] for case in cases], [case["runs"] for case in cases]

    options = ["--repeats", "3", "--profile", "paper"]
    first = experiment("popularity", tmp_path, *options)
    assert (first.exit_code, first.stdout) == (0, f"{tmp_path / 'report.html'}\n")
    [estimates], [runs] = results()
    assert [run["seed"] for run in runs] == [1, 2, 3]
    assert estimates["messages_per_read"]["ci95"] > 0
    with (tmp_path / "by_band.csv").open() as file:
        assert next(csv.DictReader(file))["published_fresh"] == "0.927"

    lost, damaged, _ = (tmp_path / "runs").iterdir()
    lost.unlink()
    damaged.write_text('{"format_version": 1, "ru')
    assert "1 of 3 runs are already done" in experiment("popularity", tmp_path, *options).stderr
    [again], [reruns] = results()
    assert again == estimates
    assert sum(run in runs for run in reruns) == 1


def test_a_saved_run_is_not_taken_for_another(tmp_path, monkeypatch):
    runs, scenario = saved.SavedRuns(tmp_path), TINY.scenario("default")
    runs.save(scenario, {"reads": 1})
    assert runs.load(replace(scenario, settings={"degree": 32})) == {"reads": 1}
    assert runs.load(replace(scenario, settings={"degree": 8})) is None
    assert runs.load(replace(scenario, seed=2)) is None
    monkeypatch.setattr(saved, "code_digest", lambda: "other code")
    assert runs.load(scenario) is None


@pytest.mark.parametrize(
    ("name", "options", "status", "words"),
    [
        ("table-9", [], 2, "eviction"),
        ("hops", ["--scale", "0"], 2, "--scale"),
        ("hops", ["--trace", __file__], 2, "leave out --trace"),
        ("eviction", ["--profile", "ttl"], 2, "only with --profile paper"),
        ("wikipedia", ["--trace", __file__], 1, "line 1"),
    ],
)
def test_a_bad_request_gets_one_line(tmp_path, name, options, status, words):
    result = experiment(name, tmp_path, *options)
    [line] = result.stderr.splitlines()
    assert result.exit_code == status
    assert words in line


def hang_or_die(job, report):
    if job == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    signal.pause()


def test_a_run_that_is_killed_is_reported_and_stops_the_others():
    with pytest.raises(LabError, match="lack of memory"):
        list(run_in_processes(hang_or_die, ["hang", "die"], 2, lambda done: None))
    assert multiprocessing.active_children() == []
