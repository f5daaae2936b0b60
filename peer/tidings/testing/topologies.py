"""The shapes that an overlay can be given, as edges between the numbers of its peers."""

from collections.abc import Callable, Iterable
from itertools import combinations, pairwise
from typing import Literal, TypeAlias

Edges: TypeAlias = Iterable[tuple[int, int]]
Topology: TypeAlias = Literal["swaplinks", "chain", "ring", "star", "mesh"] | Edges

_SHAPES: dict[str, Callable[[range], Edges]] = {
    "swaplinks": lambda peers: (),  # The peers choose their own.
    "chain": pairwise,
    "ring": lambda peers: pairwise([*peers, 0] if len(peers) > 2 else peers),
    "star": lambda peers: ((0, other) for other in peers[1:]),
    "mesh": lambda peers: combinations(peers, 2),
}


def seeds_of(topology: Topology, count: int) -> list[list[int]]:
    """For each peer, the earlier ones that it joins."""
    if isinstance(topology, str):
        if topology not in _SHAPES:
            raise ValueError(
                f"there is no topology {topology!r}; use {', '.join(_SHAPES)} or a list of edges"
            )
        edges = _SHAPES[topology](range(count))
    else:
        edges = topology
    seeds: list[set[int]] = [set() for _ in range(count)]
    for edge in edges:
        low, high = sorted(edge)
        if not 0 <= low < high < count:
            raise ValueError(f"the edge {edge} must join two peers, numbered 0 to {count - 1}")
        seeds[high].add(low)
    return [sorted(earlier) for earlier in seeds]
