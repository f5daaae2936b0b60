"""The paper's synthetic workloads: its Figures 2 and 3, and the hops of section IV-C."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from tidings_lab.estimates import estimate
from tidings_lab.experiments import published
from tidings_lab.experiments.model import Case, Experiment, Outcome, Setup
from tidings_lab.experiments.views import (
    AT_SOURCE,
    PROFILE,
    PROFILES,
    PUBLISHED_FRESH,
    PUBLISHED_HOPS,
    WORKLOAD,
    by_profile,
    table,
)
from tidings_lab.measures import BAND_ENDS
from tidings_lab.reports import BarPlot, Column, LinePlot, Section, Series, Table
from tidings_lab.reports.run import (
    AT_ISSUE,
    AT_REPLY,
    HOPS_MEDIAN,
    MEASURES,
    RANKS,
    READS,
    cumulative_hops,
)
from tidings_lab.workloads import WorkloadSpec
from tidings_lab.workloads.spec import UPDATE_RATIO

UPDATE_RATIOS = (0.05, 0.1, 0.15, 0.2)
WORKLOADS = {"zipf": "Zipf", "uniform": "Uniform"}
BANDS = ("ranks 1 to 10", "ranks 11 to 100", "the rest")

_RATIO = Column("update_ratio", "Update ratio", ".0%")


def _freshness_cases(setup: Setup) -> Iterator[Case]:
    for workload in WORKLOADS:
        for profile in PROFILES:
            for ratio in UPDATE_RATIOS:
                labels: dict[str, str | float]
                labels = {"profile": profile, "workload": workload, _RATIO.key: ratio}
                stated = published.FRESH_BY_UPDATE_RATIO[workload].get(ratio)
                if profile == "paper" and stated is not None:
                    labels[PUBLISHED_FRESH.key] = stated
                spec = WorkloadSpec(workload, update_ratio=ratio)
                yield Case(labels, setup.scenario(profile, workload=spec))


def _freshness_sections(outcomes: Sequence[Outcome]) -> Iterator[Section]:
    for workload, title in WORKLOADS.items():
        stated = Series(published.LABEL, published.FRESH_BY_UPDATE_RATIO[workload], published=True)
        plots = [
            LinePlot(
                measure.heading,
                _RATIO.heading,
                [*by_profile(outcomes, _RATIO.key, measure, workload=workload), stated],
                x_percent=True,
                y_percent=True,
            )
            for measure in (AT_ISSUE, AT_REPLY)
        ]
        yield Section(f"{title} reads", plots=plots)
    labels = [WORKLOAD, PROFILE, _RATIO, PUBLISHED_FRESH]
    text = f"The paper also finds {published.WITHIN_ONE_VERSION:.1%} within one version."
    measures = [AT_SOURCE, *MEASURES]
    yield Section("All cases", text, tables=[table("freshness", outcomes, labels, measures)])


FRESHNESS = Experiment(
    "freshness",
    "Freshness by update ratio (Figure 2)",
    "How many reads get the current version, as updates grow more frequent. The paper does not say "
    "when it judges an answer, so its figures stand beside both of our measures.",
    _freshness_cases,
    _freshness_sections,
)


def _popularity_cases(setup: Setup) -> Iterator[Case]:
    return (Case({"profile": profile}, setup.scenario(profile)) for profile in PROFILES)


def _rank_rows(outcomes: Sequence[Outcome], key: str) -> list[dict[str, Any]]:
    """The runs' `by_rank` or `by_band` rows, averaged over the repeats."""
    rows = []
    for outcome in outcomes:
        repeats: defaultdict[int, list[dict[str, Any]]] = defaultdict(list)
        for run in outcome.runs:
            for row in run[key]:
                repeats[row["first_rank"]].append(row)
        for first, group in sorted(repeats.items()):
            ranks = {"first_rank": first, "last_rank": max(row["last_rank"] for row in group)}
            measures = (READS.key, AT_ISSUE.key, AT_REPLY.key)
            means = {measure: estimate(row[measure] for row in group) for measure in measures}
            rows.append({**outcome.labels, **ranks, **means})
    return rows


def _rank_series(rows: Sequence[dict[str, Any]], x: str, y: Column) -> list[Series]:
    return [
        Series(profile, {row[x]: row[y.key] for row in rows if row["profile"] == profile})
        for profile in PROFILES
    ]


def _popularity_sections(outcomes: Sequence[Outcome]) -> Iterator[Section]:
    measures = (AT_ISSUE, AT_REPLY)
    columns = [PROFILE, *RANKS, READS, *measures]
    bands = _rank_rows(outcomes, "by_band")
    for row in bands:
        band = sum(row["first_rank"] > end for end in BAND_ENDS)
        row["band"] = BANDS[band]
        if row["profile"] == "paper":
            row[PUBLISHED_FRESH.key] = published.FRESH_BY_BAND[band]
    stated = Series(published.LABEL, dict(zip(BANDS, published.FRESH_BY_BAND, strict=True)), True)
    yield Section(
        "By band",
        plots=[
            BarPlot(y.heading, [*_rank_series(bands, "band", y), stated], ".1%") for y in measures
        ],
        tables=[Table("by_band", [*columns, PUBLISHED_FRESH], bands)],
    )

    ranks = _rank_rows(outcomes, "by_rank")
    steps = _published_steps(max((row["last_rank"] for row in ranks), default=0))
    plots = [
        LinePlot(
            y.heading,
            "Popularity rank",
            [*_rank_series(ranks, "last_rank", y), steps],
            y_percent=True,
            x_log=True,
        )
        for y in measures
    ]
    yield Section("By rank", plots=plots, tables=[Table("by_rank", columns, ranks)])


def _published_steps(last_rank: int) -> Series:
    firsts = (1, *(end + 1 for end in BAND_ENDS))
    lasts = (*BAND_ENDS, max(last_rank, firsts[-1]))
    bands = zip(firsts, lasts, published.FRESH_BY_BAND, strict=True)
    points = {rank: fresh for first, last, fresh in bands for rank in (first, last)}
    return Series(f"{published.LABEL}, by band", points, published=True)


POPULARITY = Experiment(
    "popularity",
    "Freshness by popularity rank and band (Figure 3)",
    "Zipf reads, with one update for every five. Items are ranked by how often they were read, and "
    "grouped in the paper's three bands and in five steps for each power of ten.",
    _popularity_cases,
    _popularity_sections,
)


def _hops_cases(setup: Setup) -> Iterator[Case]:
    for workload in WORKLOADS:
        for profile in PROFILES:
            labels: dict[str, str | float] = {"profile": profile, "workload": workload}
            if profile == "paper":
                labels[PUBLISHED_HOPS.key] = published.MEDIAN_HOPS[workload]
            spec = WorkloadSpec(workload, update_ratio=UPDATE_RATIO)
            yield Case(labels, setup.scenario(profile, workload=spec))


def _hop_distribution(outcome: Outcome) -> dict[int, float]:
    counts: Counter[int] = Counter()
    for run in outcome.runs:
        counts.update(dict(run["hop_counts"]))
    return cumulative_hops(sorted(counts.items()))


def _hops_sections(outcomes: Sequence[Outcome]) -> Iterator[Section]:
    stated = Series(published.LABEL, published.MEDIAN_HOPS, published=True)
    medians = BarPlot("Median hops", [*by_profile(outcomes, "workload", HOPS_MEDIAN), stated])
    cases = table("hops", outcomes, [WORKLOAD, PROFILE, PUBLISHED_HOPS])
    yield Section("Medians", plots=[medians], tables=[cases])

    plots = []
    for workload, title in WORKLOADS.items():
        curves: dict[Any, dict[int, float]] = {profile: {} for profile in PROFILES}
        for outcome in outcomes:
            if outcome.has(workload=workload):
                shares = _hop_distribution(outcome).items()
                curves[outcome.labels["profile"]] = {hops: share for hops, share in shares if hops}
        median = Series("published median", {published.MEDIAN_HOPS[workload]: 0.5}, published=True)
        lines = [*(Series(*curve) for curve in curves.items()), median]
        plots.append(LinePlot(f"{title} reads", "Hops", lines, y_percent=True, x_log=True))
    text = "The share of the answers that took no more than so many hops, over all repeats."
    yield Section("Distribution", text, plots)


HOPS = Experiment(
    "hops",
    "Hops to the first answer (section IV-C)",
    "We count the forward steps of the walker that answered first. The paper does not say whether "
    "it also counts the way back, which would double them.",
    _hops_cases,
    _hops_sections,
)
