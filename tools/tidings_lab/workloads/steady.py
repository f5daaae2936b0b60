"""Workloads whose popularity does not change: uniform, Zipf and Wikipedia-like.

Reads come evenly spaced, with updates between them at a fixed ratio, as in section IV-B of Forsyth
and Daudjee. Only the law that picks the items differs.
"""

from bisect import bisect
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate, count
from random import Random

from tidings_lab.workloads.model import Demand, Event, Kind

Popularity = Callable[[Random], int]
"""Draws an item; item 0 is the most popular."""

# The paper gives two statistics of its million Wikipedia reads: they name 409,744 articles, and the
# top article has 0.2% of them. A Zipf law has two parameters, and these values meet both.
WIKIPEDIA_ARTICLES = 608_000
WIKIPEDIA_EXPONENT = 0.6


def uniform(items: int) -> Popularity:
    return lambda random: random.randrange(items)


def zipf(items: int, exponent: float = 1.0) -> Popularity:
    bounds = list(accumulate(rank**-exponent for rank in range(1, items + 1)))
    return lambda random: bisect(bounds, random.random() * bounds[-1], hi=items - 1)


def steady(
    items: int, read: Popularity, update: Popularity, reads_per_cycle: float, update_ratio: float
) -> Demand:
    def events(random: Random) -> Iterator[Event]:
        # A stream of its own, so that runs which differ in the update ratio read the same items.
        update_random = Random(random.getrandbits(64))
        reads = (Event(number / reads_per_cycle, Kind.READ, read(random)) for number in count())
        return with_updates(reads, update, update_ratio, update_random)

    return Demand(items, events)


def with_updates(
    reads: Iterable[Event], update: Popularity, update_ratio: float, random: Random
) -> Iterator[Event]:
    """The reads, with updates spread evenly among them."""
    updates = 0
    for number, read in enumerate(reads, start=1):
        yield read
        while updates + 1 <= number * update_ratio:
            updates += 1
            yield Event(read.at_cycle, Kind.UPDATE, update(random))
