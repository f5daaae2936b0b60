"""Readers of real traces: WikiBench, MetaFilter, web server logs and plain tables."""

from tidings_lab.traces.entry import TraceOptions
from tidings_lab.traces.trace import Trace, read_trace

__all__ = ["Trace", "TraceOptions", "read_trace"]
