"""A report as files: one page that needs nothing else, and each figure on its own beside it."""

import base64
from collections.abc import Iterable
from html import escape
from importlib.resources import files

from agentd import __version__
from skyjury.output.spreadsheet import to_csv
from skyjury.output.tables import Table
from skyjury.report import style
from skyjury.report.content import Chart, Section

PAGE, FIGURES = "report.html", "figures"
OPENING = '<!doctype html>\n<meta name="generator" content="Skyjury'

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PIXELS_AN_INCH = 128


def publish(title: str, sections: Iterable[Section]) -> dict[str, bytes]:
    """By each file's path in the report's directory."""
    page = _Page()
    with style.house_style():
        for section in sections:
            page.add(section)
    return page.files | {PAGE: page.html(title).encode(errors="replace")}


class _Page:
    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self._titles: list[str] = []
        self._body: list[str] = []
        self._figures = 0

    def add(self, section: Section) -> None:
        self._titles.append(section.title)
        self._body += [
            f'<section id="section-{len(self._titles)}">',
            f"<h2>{escape(section.title)}</h2>",
            f"<p>{escape(section.text)}</p>" if section.text else "",
            *map(_table, section.tables),
            *(self._figure(chart, section.prefix) for chart in section.charts),
            "</section>",
        ]

    def html(self, title: str) -> str:
        links = "".join(
            f'<li><a href="#section-{n}">{escape(heading)}</a></li>'
            for n, heading in enumerate(self._titles, start=1)
        )
        lines = [
            f'{OPENING} {__version__}">',
            '<html lang="en">',
            '<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{escape(title)}</title>",
            f"<style>{files(__package__).joinpath('page.css').read_text('utf-8')}</style>",
            f"<h1>{escape(title)}</h1>",
            f"<nav><ol>{links}</ol></nav>" if len(self._titles) > 1 else "",
            *self._body,
            "</html>\n",
        ]
        return "\n".join(filter(None, lines))

    def _figure(self, chart: Chart, prefix: str) -> str:
        self._figures += 1
        stem = f"{FIGURES}/{prefix}{chart.name}"
        forms = style.render(chart.figure) | {"csv": to_csv([chart.columns, *chart.rows])}
        self.files |= {f"{stem}.{suffix}": data for suffix, data in forms.items()}
        links = " ".join(f'<a href="{stem}.{suffix}">{suffix.upper()}</a>' for suffix in forms)
        # As an image, each SVG keeps its ids and styles to itself.
        source = f"data:image/svg+xml;base64,{base64.b64encode(forms['svg']).decode()}"
        width = round(chart.figure.get_figwidth() * _PIXELS_AN_INCH)
        return (
            f'<figure><img alt="{escape(chart.title)}" width="{width}" src="{source}">\n'
            f"<figcaption><b>Figure {self._figures}. {escape(chart.title)}.</b> "
            f"{escape(chart.caption)} {links}</figcaption></figure>"
        )


def _table(table: Table) -> str:
    kinds = [' class="number"' * table.is_numeric(n) for n in range(len(table.columns))]

    def row(tag: str, cells: Iterable[object]) -> str:
        pairs = zip(kinds, cells, strict=True)
        return f"<tr>{''.join(f'<{tag}{kind}>{escape(str(c))}</{tag}>' for kind, c in pairs)}</tr>"

    body = "\n".join(row("td", cells) for cells in table.rows)
    note = f'<p class="note">{escape(table.note)}</p>' if table.note else ""
    return (
        f'<div class="table"><table><caption>{escape(table.title)}</caption>\n'
        f"<thead>{row('th', table.columns)}</thead>\n<tbody>{body}</tbody></table></div>{note}"
    )
