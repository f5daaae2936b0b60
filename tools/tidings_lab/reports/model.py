"""A report as plain data, so that whoever builds one needs no plotting library and writes no HTML.

All text in it is text: the page escapes it, and the CSV files keep it from being run as a formula.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tidings_lab.estimates import Estimate

Value = Estimate | float | None
Cell = Value | str


class Column(NamedTuple):
    key: str
    """The key in each row, and the column's name in the CSV file."""
    heading: str
    format: str = ",.0f"
    """A format specification for the page, such as `.2%`. The CSV file is not rounded."""


@dataclass(frozen=True)
class Table:
    name: str
    """The CSV file's name, without `.csv`."""
    columns: Sequence[Column]
    rows: Sequence[Mapping[str, Cell]]


@dataclass(frozen=True)
class Series:
    label: str
    points: Mapping[Any, Value]
    """By x in a line plot, and by category in a bar plot."""
    published: bool = False
    """A paper's figures, which are drawn in grey or black so that nobody takes them for ours."""


@dataclass(frozen=True)
class LinePlot:
    title: str
    x_label: str
    series: Sequence[Series]
    x_percent: bool = False
    y_percent: bool = False
    x_log: bool = False
    y_log: bool = False


@dataclass(frozen=True)
class BarPlot:
    """Horizontal bars from zero, each labelled with its value."""

    title: str
    series: Sequence[Series]
    format: str = ",.0f"


Plot = LinePlot | BarPlot


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    plots: Sequence[Plot] = ()
    tables: Sequence[Table] = ()


@dataclass(frozen=True)
class Report:
    title: str
    text: str
    sections: Sequence[Section]
    settings: Mapping[str, object] = field(default_factory=dict)
    """What a reader needs to repeat the run; shown at the end of the page."""
    results: Mapping[str, Any] = field(default_factory=dict)
    """What goes into `results.json`."""


def format_cell(cell: Cell, specification: str) -> str:
    if cell is None:
        return "\N{EN DASH}"
    if isinstance(cell, str):
        return cell
    if not isinstance(cell, Estimate):
        return format(cell, specification)
    mean = format(cell.mean, specification)
    return mean if cell.ci95 is None else f"{mean} ± {format(cell.ci95, specification).rstrip('%')}"
