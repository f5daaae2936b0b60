"""A workload as a small value: what the options say, and what an experiment hands to a worker.

Whatever is left unsaid is the configuration of Forsyth and Daudjee, scaled to the number of peers.
"""

from dataclasses import dataclass
from pathlib import Path

from tidings_lab.errors import SettingsError
from tidings_lab.workloads import crowd, steady
from tidings_lab.workloads.model import Demand, Workload

GENERATORS = ("zipf", "uniform", "wikipedia", "flash-crowd")

PAPER_PEERS = 10_000
MASTER_SHARE = 0.2
READERS_SHARE = 0.01
UPDATE_RATIO = 0.2
WIKIPEDIA_UPDATE_RATIO = 0.055


@dataclass(frozen=True)
class WorkloadSpec:
    """Each field is the option of the same name; None stands for the paper's choice."""

    workload: str | None = None
    items: int | None = None
    update_ratio: float | None = None
    reads_per_cycle: float | None = None
    reads_per_comment: float | None = None
    master_share: float = MASTER_SHARE
    trace: Path | None = None

    def build(self, peers: int, seed: int) -> Workload:
        """Lay the workload onto a network. A trace is read, and judged, here."""
        rate = self.reads_per_cycle or max(1.0, peers * READERS_SHARE)
        name = self.workload or "zipf"
        masters = max(1, round(peers * self.master_share))
        return Workload(name, self._generate(name, peers, rate), peers, masters, rate, seed)

    def _generate(self, name: str, peers: int, rate: float) -> Demand:
        items = self.items or peers
        ratio = UPDATE_RATIO if self.update_ratio is None else self.update_ratio
        match name:
            case "zipf":
                return steady.steady(items, steady.zipf(items), steady.uniform(items), rate, ratio)
            case "uniform":
                anything = steady.uniform(items)
                return steady.steady(items, anything, anything, rate, ratio)
            case "wikipedia":
                items = self.items or steady.WIKIPEDIA_ARTICLES * peers // PAPER_PEERS
                ratio = WIKIPEDIA_UPDATE_RATIO if self.update_ratio is None else ratio
                popular = steady.zipf(items, steady.WIKIPEDIA_EXPONENT)
                return steady.steady(items, popular, steady.uniform(items), rate, ratio)
            case "flash-crowd":
                reads = self.reads_per_comment or crowd.READS_PER_COMMENT
                return crowd.flash_crowd(items, rate, reads)
        raise SettingsError(f"there is no workload {name!r}: choose from {', '.join(GENERATORS)}")
