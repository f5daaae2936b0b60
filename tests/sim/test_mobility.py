"""The mobility paper's simulation, on few agents that move often."""

import functools
from dataclasses import replace

import pytest

from tidings_lab.errors import SettingsError
from tidings_lab.experiments import EXPERIMENTS, Setup
from tidings_lab.experiments import mobility_cases as named
from tidings_lab.experiments.model import Outcome
from tidings_lab.sim.mobility import Mobility, simulate_mobility

SETUP = Setup(scale=0.04, cycles=20)
CASES = list(named.cases(SETUP))


def run(case, **changes):
    return simulate_mobility(replace(case.scenario, move_chance=0.02, **changes))


@functools.cache
def outcomes():
    return [Outcome(case.labels, [run(case)]) for case in CASES]


def measured(policy, varies="", **labels):
    return next(
        o for o in outcomes() if o.has(policy=policy, varies=varies) and o.has(**labels)
    ).runs[0]


def test_the_defaults_are_table_one():
    table = Mobility()
    assert (table.peers, table.cycles, table.config().contact_cache_items) == (1000, 250, 8)
    assert (table.move_chance, table.replace_chance) == (0.001, 0.006)
    assert EXPERIMENTS["mobility"].repeats == 10


def test_every_case_has_the_same_moves_and_meets_no_limit():
    runs = [outcome.runs[0] for outcome in outcomes()]
    assert len({one["moves"] for one in runs}) == 1
    assert not any(one["refused_by_limits"] for one in runs)


def test_unannounced_moves_spoil_the_caches_and_announced_ones_do_not():
    silent = measured(named.SILENT)
    assert silent["valid_by_turn"][0] == [0, 1.0]
    assert silent["valid"] < 0.9 < measured(named.WIDE)["valid"]
    assert silent["push_per_move"] == 0 < silent["pull_per_move"]


def test_a_wider_push_costs_more_and_the_inverted_cache_least():
    costs = [measured(p)["messages_per_move"] for p in (*named.EXTENTS, named.INVERTED)]
    assert costs == sorted(costs, reverse=True)


def test_short_leases_keep_small_directories_and_fewer_entries_valid():
    short, long = measured(named.INVERTED, "lease_turns", lease_turns=5), measured(named.INVERTED)
    assert short["directory_mean"] < long["directory_mean"] == pytest.approx(8, abs=0.5)
    assert short["valid"] < long["valid"]


def test_a_replacement_costs_the_inverted_cache_a_lease_and_a_release():
    result = measured(named.INVERTED, "replace_chance", replace_chance=0.3)
    each = result["replacements"] / result["moves"]
    assert result["lease_per_move"] == result["release_per_move"] == each


def test_a_run_shorter_than_a_lease_pays_its_share_of_renewals():
    result = measured(named.DEFAULT, "lease_turns", lease_turns=360)
    renewals = (result["lease_per_move"] - result["release_per_move"]) * result["moves"]
    assert renewals == pytest.approx(40 * 8 * 20 / (0.8 * 360), abs=8)


def test_one_seed_gives_one_result():
    first, again, other = ({**run(CASES[4], seed=seed), "performance": None} for seed in (1, 1, 2))
    assert first == again
    assert first["valid_by_turn"] != other["valid_by_turn"]


def test_the_report_has_the_claims_and_a_point_for_every_case():
    claims, *sections = EXPERIMENTS["mobility"].sections(outcomes())
    wide = claims.tables[0].rows[0]
    costs = [measured(policy)["messages_per_move"] for policy in (named.WIDE, named.FULL)]
    assert (wide["claimed_ratio"], wide["ratio"].mean) == (0.5, costs[0] / costs[1])
    series = [one for section in sections for plot in section.plots for one in plot.series]
    assert all(len(one.points) > 1 and None not in one.points.values() for one in series)


def test_too_few_agents_are_refused():
    with pytest.raises(SettingsError, match="raise --scale"):
        list(named.cases(Setup(scale=0.01)))
