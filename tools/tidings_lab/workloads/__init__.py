"""Seeded streams of reads and updates, which the simulator and the live testbed both replay."""

from tidings_lab.workloads.model import Kind, Operation, Workload
from tidings_lab.workloads.options import workload_options
from tidings_lab.workloads.spec import WorkloadSpec

__all__ = ["Kind", "Operation", "Workload", "WorkloadSpec", "workload_options"]
