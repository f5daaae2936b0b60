"""A deterministic driver of the real `Node`: one seed gives one result."""

from tidings_lab.sim.run import simulate
from tidings_lab.sim.scenario import Partition, Scenario

__all__ = ["Partition", "Scenario", "simulate"]
