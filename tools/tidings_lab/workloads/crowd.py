"""The flash crowd of Forsyth and Daudjee (section IV-B3): each comment draws a trail of reads.

A comment updates its post. Then come 75 ± 25 reads of that post, normally distributed in number,
as a Poisson process. The comments are either a trace's or made up here.
"""

import heapq
from collections.abc import Iterable, Iterator
from itertools import count
from random import Random

from tidings_lab.workloads.model import Demand, Event, Kind

READS_PER_COMMENT = 75
DEVIATION_SHARE = 25 / 75

# The paper gives no rate for its Poisson process. This one makes a crowd last about 75 cycles.
MEAN_READ_GAP_CYCLES = 1.0

# Made-up comments follow a community blog's front page: a few posts are open at once, a new one
# pushes the others down, and the higher a post stands the more it is discussed.
COMMENTS_PER_POST = 50
MEAN_POST_AGE = 5.0


def with_crowds(events: Iterable[Event], mean_reads: float, random: Random) -> Iterator[Event]:
    """The events, with a crowd of reads after each update, all in order of time."""
    due: list[tuple[float, int]] = []
    for event in events:
        while due and due[0][0] <= event.at_cycle:
            yield _next_read(due)
        yield event
        if event.kind is Kind.UPDATE:
            at_cycle = event.at_cycle
            for _ in range(round(random.gauss(mean_reads, mean_reads * DEVIATION_SHARE))):
                at_cycle += random.expovariate(1 / MEAN_READ_GAP_CYCLES)
                heapq.heappush(due, (at_cycle, event.item))
    while due:
        yield _next_read(due)


def _next_read(due: list[tuple[float, int]]) -> Event:
    at_cycle, item = heapq.heappop(due)
    return Event(at_cycle, Kind.READ, item)


def flash_crowd(items: int, reads_per_cycle: float, mean_reads: float) -> Demand:
    """Made-up comments on a front page of posts, and their crowds."""

    def comments(random: Random) -> Iterator[Event]:
        at_cycle = 0.0
        for comment in count():
            age = int(random.expovariate(1 / MEAN_POST_AGE))
            yield Event(at_cycle, Kind.UPDATE, (comment // COMMENTS_PER_POST - age) % items)
            at_cycle += random.expovariate(reads_per_cycle / mean_reads)

    return Demand(items, lambda random: with_crowds(comments(random), mean_reads, random))
