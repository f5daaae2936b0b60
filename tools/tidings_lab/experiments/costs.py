"""What the paper does not measure: baselines, churn, what each change buys, and growth."""

from collections.abc import Iterator, Sequence

from tidings_lab.experiments import published
from tidings_lab.experiments.model import Case, Experiment, Outcome, Setup
from tidings_lab.experiments.views import CASE, PROFILE, PROFILES, bars, by_profile, table
from tidings_lab.reports import Column, LinePlot, Section, Series
from tidings_lab.reports.run import (
    AT_ISSUE,
    AT_REPLY,
    FAILED,
    HOPS_MEDIAN,
    MEASURES,
    MESSAGES,
    STRANDED,
)
from tidings_lab.sim.clock import CYCLE_S
from tidings_lab.sim.scenario import MEASURED_CYCLES
from tidings_lab.workloads.spec import PAPER_PEERS, UPDATE_RATIO
from tidings_protocol import config

TTL_CYCLES = (100, 500)
LIFETIME_CYCLES = (30_000, 10_000, 3_000, 1_000)
GROWTH_FACTORS = (0.1, 0.3, 1, 3)
MIN_PEERS = 10

_PUBLISHED_FRESH = published.FRESH_BY_UPDATE_RATIO["zipf"][UPDATE_RATIO]
_PUBLISHED_HOPS = published.MEDIAN_HOPS["zipf"]
_UPKEEP = Column("upkeep_per_peer_per_s", "Upkeep, a peer and second", ",.1f")


def _comparison(name: str, outcomes: Sequence[Outcome]) -> list[Section]:
    fresh = Series(published.LABEL, {"paper": _PUBLISHED_FRESH}, published=True)
    hops = Series(published.LABEL, {"paper": _PUBLISHED_HOPS}, published=True)
    plots = [
        bars(outcomes, CASE.key, AT_ISSUE),
        bars(outcomes, CASE.key, MESSAGES),
        bars(outcomes, CASE.key, AT_REPLY, fresh),
        bars(outcomes, CASE.key, HOPS_MEDIAN, hops),
    ]
    cases = table(name, outcomes, [CASE], [*MEASURES, _UPKEEP])
    return [Section("Results", plots=plots, tables=[cases])]


def _baseline_cases(setup: Setup) -> Iterator[Case]:
    for profile in PROFILES:
        yield Case({CASE.key: profile}, setup.scenario(profile))
    for cycles in TTL_CYCLES:
        scenario = setup.scenario("ttl", settings={"ttl_s": cycles * CYCLE_S})
        yield Case({CASE.key: f"ttl of {cycles} cycles"}, scenario)
    # With no cache there is nothing to warm, and a blind walk costs thousands of messages.
    brief = max(1, (setup.cycles or MEASURED_CYCLES) // 10)
    for profile in PROFILES:
        scenario = setup.scenario(profile, cache=False, warmup=0, cycles=brief)
        yield Case({CASE.key: f"{profile}, no cache"}, scenario)


BASELINES = Experiment(
    "baselines",
    "Pushed updates against expiry, and against no cache",
    "Zipf reads, with one update for every five. The ttl profile searches as the paper does, but "
    "its copies expire and are never updated. The paper's own run with no cache ran out of memory; "
    "ours have no warm-up and a tenth of the cycles, and every read is run to its end.",
    _baseline_cases,
    lambda outcomes: _comparison("baselines", outcomes),
)


def _ablation_cases(setup: Setup) -> Iterator[Case]:
    yield Case({CASE.key: "default"}, setup.scenario("default"))
    default = setup.scenario("default").config()
    for name, value in config.PROFILES["paper"].items():
        if getattr(default, name) != value:
            label = f"{name}={str(value).lower()}"
            yield Case({CASE.key: label}, setup.scenario("default", settings={name: value}))
    yield Case({CASE.key: "paper"}, setup.scenario("paper"))


ABLATION = Experiment(
    "ablation",
    "What each of default's changes buys",
    "Each case between default and paper is default with one setting put back to the paper's "
    "value. What that case loses is what the change buys, given all the others. "
    "Zipf reads, with one update for every five.",
    _ablation_cases,
    lambda outcomes: _comparison("ablation", outcomes),
)

_TURNOVER = Column("turnover", "Peers replaced in 1,000 cycles", ".0%")
_LIFETIME = Column("lifetime_cycles", "Mean life in cycles")


def _churn_cases(setup: Setup) -> Iterator[Case]:
    for profile in PROFILES:
        yield Case({"profile": profile, _TURNOVER.key: 0}, setup.scenario(profile))
        for cycles in LIFETIME_CYCLES:
            scenario = setup.scenario(profile, lifetime_cycles=cycles)
            rates = {_TURNOVER.key: 1000 / cycles, _LIFETIME.key: cycles}
            yield Case({"profile": profile, **rates}, scenario)


def _churn_sections(outcomes: Sequence[Outcome]) -> Iterator[Section]:
    stated = Series(f"{published.LABEL}, with no churn", {0: _PUBLISHED_FRESH}, published=True)
    plots = []
    for y in (AT_ISSUE, AT_REPLY, STRANDED, FAILED, MESSAGES, _UPKEEP):
        share = y in (AT_ISSUE, AT_REPLY)
        lines = by_profile(outcomes, _TURNOVER.key, y) + ([stated] if y is AT_REPLY else [])
        plots.append(LinePlot(y.heading, _TURNOVER.heading, lines, x_percent=True, y_percent=share))
    cases = table("churn", outcomes, [PROFILE, _LIFETIME, _TURNOVER], [*MEASURES, _UPKEEP])
    yield Section("Results", plots=plots, tables=[cases])


CHURN = Experiment(
    "churn",
    "Freshness under churn",
    "Masters stay, as the paper assumes. Every other peer has a heavy-tailed life, and is then "
    "replaced by a newcomer with empty caches; half of those that go crash without a word. A read "
    f"whose reader goes counts as failed. A cycle is {CYCLE_S * 1000:g} ms on the peers' clocks, "
    "so these lives last from seconds to minutes. The paper gives no figures under churn.",
    _churn_cases,
    _churn_sections,
)

_PEERS = Column("size", "Peers")
_COSTS = (
    Column("cpu_s", "Seconds of CPU"),
    Column("peak_memory_mib", "Peak memory in MiB"),
    Column("messages_per_s", "Messages simulated in a second of CPU"),
)


def _growth_cases(setup: Setup) -> Iterator[Case]:
    for peers in sorted({max(MIN_PEERS, round(setup.peers * by)) for by in GROWTH_FACTORS}):
        yield Case(
            {"profile": "default", _PEERS.key: peers}, setup.scenario("default", peers=peers)
        )


def _growth_sections(outcomes: Sequence[Outcome]) -> Iterator[Section]:
    def plot(cases: Sequence[Outcome], y: Column, *more: Series) -> LinePlot:
        lines = [by_profile(cases, _PEERS.key, y)[0], *more]
        return LinePlot(y.heading, _PEERS.heading, lines, x_log=True, y_log=y is not HOPS_MEDIAN)

    stated = Series(published.LABEL, {PAPER_PEERS: _PUBLISHED_HOPS}, published=True)
    yield Section(
        "The cost of a search",
        plots=[plot(outcomes, MESSAGES), plot(outcomes, HOPS_MEDIAN, stated)],
        tables=[table("growth", outcomes, [_PEERS])],
    )
    costs = [
        outcome._replace(runs=[_in_mib(run["performance"]) for run in outcome.runs])
        for outcome in outcomes
    ]
    yield Section(
        "The cost of simulating it",
        plots=[plot(costs, y) for y in _COSTS[:2]],
        tables=[table("simulator", costs, [_PEERS], _COSTS)],
    )


def _in_mib(performance: dict[str, float]) -> dict[str, float]:
    return {**performance, "peak_memory_mib": performance["peak_memory_bytes"] / 2**20}


GROWTH = Experiment(
    "growth",
    "How cost grows with the network",
    "The default profile under Zipf reads, from a tenth of the scale to three times it. Items and "
    "reads grow with the peers; the degree and the caches do not.",
    _growth_cases,
    _growth_sections,
)
