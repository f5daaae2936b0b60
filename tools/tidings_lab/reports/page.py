"""A report as one HTML page that loads nothing, so that it can be mailed or archived as it is."""

from collections.abc import Iterator
from html import escape

from tidings_lab.reports.model import Cell, Report, Section, Table, format_cell
from tidings_lab.reports.plots import to_svg

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"

_CSS = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
p { max-width: 48rem }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ddd }
.plots { display: grid; gap: 1.5rem; align-items: start; margin: 1rem 0;
         grid-template-columns: repeat(auto-fill, minmax(min(30rem, 100%), 1fr)) }
figure { margin: 0 }
figcaption { font-weight: 600 }
svg { width: 100%; height: auto }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: .875rem; font-variant-numeric: tabular-nums }
caption { caption-side: bottom; text-align: left; color: #666; padding: .3rem .6rem }
th, td { padding: .3rem .45rem; border-bottom: 1px solid #e4e4e4; text-align: right }
th { vertical-align: bottom; border-color: #888 }
.text { text-align: left; white-space: nowrap }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2rem 1.5rem }
dt { color: #666 }
dd { margin: 0; overflow-wrap: anywhere }
"""


def to_html(report: Report) -> str:
    parts = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(report.title)}</title>\n<style>{_CSS}</style>",
        f"<h1>{escape(report.title)}</h1>",
        *_paragraphs(report.text),
    ]
    for number, section in enumerate(report.sections):
        parts += _section(section, number)
    if report.settings:
        parts.append("<h2>Settings</h2>\n<dl>")
        for name, value in report.settings.items():
            parts.append(f"<dt>{escape(name)}</dt><dd>{escape(str(value))}</dd>")
        parts.append("</dl>")
    return "\n".join([*parts, "</html>\n"])


def _paragraphs(text: str) -> list[str]:
    return [f"<p>{escape(paragraph)}</p>" for paragraph in text.split("\n\n") if paragraph]


def _section(section: Section, number: int) -> Iterator[str]:
    yield f"<h2>{escape(section.title)}</h2>"
    yield from _paragraphs(section.text)
    yield '<div class="plots">'
    for position, plot in enumerate(section.plots):
        svg = to_svg(plot, salt=f"{number}.{position}")
        yield f"<figure><figcaption>{escape(plot.title)}</figcaption>{svg}</figure>"
    yield "</div>"
    for table in section.tables:
        yield from _table(table)


def _table(table: Table) -> Iterator[str]:
    yield f'<div class="table"><table>\n<caption>{escape(table.name)}.csv</caption>\n<tr>'
    for column in table.columns:
        first = table.rows[0].get(column.key) if table.rows else None
        yield f'<th scope="col"{_alignment(first)}>{escape(column.heading)}</th>'
    yield "</tr>"
    for row in table.rows:
        cells = ((row.get(column.key), column.format) for column in table.columns)
        tags = (f"<td{_alignment(c)}>{escape(format_cell(c, form))}</td>" for c, form in cells)
        yield f"<tr>{''.join(tags)}</tr>"
    yield "</table></div>"


def _alignment(cell: Cell) -> str:
    return ' class="text"' if isinstance(cell, str) else ""
