"""The HTML page. Everything that is put on it is text, and is escaped here."""

import base64
import io
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from hpc_e4dvar.disk.files import replacing, write_text, writing
from hpc_e4dvar.storage.study import cell_text, columns
from hpc_e4dvar.version import VERSION

MOST_ROWS = 300
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2733; background: #fff; margin: 0 auto;
  max-width: 62rem; padding: 1.5rem 1.25rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.8rem; line-height: 1.2; margin: .5rem 0 }
h2 { font-size: 1.3rem; margin: 2.5rem 0 .75rem; padding-bottom: .25rem;
  border-bottom: 2px solid #dde3ea }
h3 { font-size: 1rem; margin: 1.5rem 0 .4rem }
nav { display: flex; flex-wrap: wrap; gap: .15rem 1.1rem; margin-bottom: 1.25rem }
a { color: #0563a0; text-decoration: none } a:hover { text-decoration: underline }
dl { display: grid; grid-template-columns: repeat(auto-fill, minmax(9rem, 1fr)); gap: .6rem }
dl div { background: #f2f5f8; border-radius: 6px; padding: .5rem .75rem }
dd { margin: 0; font-size: 1.15rem; font-weight: 600 }
dt, figcaption, footer, .caption { color: #52606d; font-size: .88rem }
.warning { background: #fff3e0; border-left: 4px solid #d55e00; padding: .6rem .9rem }
figure { margin: 1rem 0 1.75rem; break-inside: avoid }
img { display: block; max-width: 100%; height: auto }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: .88rem; font-variant-numeric: tabular-nums;
  overflow-wrap: normal }
th, td { padding: .3rem .6rem; text-align: left; border-bottom: 1px solid #dde3ea }
th { vertical-align: bottom; background: #f2f5f8 }
.number { text-align: right } td.number { white-space: nowrap }
pre { background: #f2f5f8; padding: .75rem; overflow-x: auto; font-size: .85rem }
summary { cursor: pointer } footer { margin-top: 3rem }
"""


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def shown(value: Any) -> str:
    """A value for a person to read."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if _is_number(value) and 1000 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return cell_text(None if value != value else value)


class Page:
    """A page under construction, with the PNG files that go beside it."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._parts: list[str] = []
        self._sections: list[str] = []
        self._pending: str | None = None
        self._images: dict[str, bytes] = {}

    def section(self, title: str) -> None:
        """Start a section. It appears only if something is put in it."""
        self._pending = title

    def _add(self, html: str) -> None:
        if self._pending is not None:
            self._sections.append(title := escape(self._pending))
            self._parts.append(f'<h2 id="section-{len(self._sections)}">{title}</h2>')
            self._pending = None
        self._parts.append(html)

    def paragraph(self, text: str) -> None:
        """Plain text."""
        self._add(f"<p>{escape(text)}</p>")

    def warning(self, text: str) -> None:
        """Text that must not be missed."""
        self._add(f'<p class="warning"><strong>Warning.</strong> {escape(text)}</p>')

    def facts(self, facts: Iterable[tuple[str, Any]]) -> None:
        """Headline values, leaving out those that are None."""
        items = (
            f"<div><dt>{escape(name)}</dt><dd>{escape(shown(value))}</dd></div>"
            for name, value in facts
            if value is not None
        )
        self._add(f"<dl>{''.join(items)}</dl>")

    def listing(self, title: str, text: str) -> None:
        """Preformatted text, folded away."""
        self._add(f"<details><summary>{escape(title)}</summary><pre>{escape(text)}</pre></details>")

    def table(self, title: str, rows: Sequence[dict[str, Any]], caption: str = "") -> None:
        """The first `MOST_ROWS` of `rows`, without the columns that are empty."""
        if not rows:
            return
        if len(rows) > MOST_ROWS:
            caption += f" The first {MOST_ROWS} of {len(rows):,} rows; the CSV file has all."
        first = list(rows[:MOST_ROWS])
        align = {
            name: ' class="number"' * any(_is_number(row.get(name)) for row in first)
            for name in columns(first)
            if any(row.get(name) is not None for row in first)
        }
        head = "".join(
            f"<th{a}>{escape(name).replace('_', '_<wbr>')}</th>" for name, a in align.items()
        )
        body = "\n".join(
            "<tr>"
            + "".join(f"<td{a}>{escape(shown(row.get(name)))}</td>" for name, a in align.items())
            + "</tr>"
            for row in first
        )
        self._add(
            f"<h3>{escape(title)}</h3>" * bool(title)
            + f'<div class="scroll"><table><thead><tr>{head}</tr></thead>\n'
            + f"<tbody>{body}</tbody></table></div>"
            + f'<p class="caption">{escape(caption)}</p>' * bool(caption)
        )

    def figure(self, name: str, figure: Figure, caption: str = "") -> None:
        """Embed `figure`. Its file is called after the letters and digits of `name`."""
        stem = re.sub(r"[^a-z0-9_]+", "-", name.lower()).strip("-")[:60] or "figure"
        while f"{stem}.png" in self._images:
            stem += f"-{len(self._images)}"
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png")
        self._images[f"{stem}.png"] = buffer.getvalue()
        data = base64.b64encode(buffer.getvalue()).decode()
        self._add(
            f'<figure data-file="{stem}.png"><img alt="{escape(figure.get_suptitle())}" '
            f'src="data:image/png;base64,{data}"><figcaption>{escape(caption)}</figcaption></figure>'
        )

    def write(self, folder: Path) -> Path:
        """Store the page and its plots, and remove those that only an earlier page had."""
        path, earlier = folder / "report.html", []
        with suppress(OSError):
            earlier = re.findall(rb'<figure data-file="([a-z0-9_-]+\.png)"', path.read_bytes())
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            for name in {name.decode() for name in earlier} - set(self._images):
                (folder / name).unlink(missing_ok=True)
        for name, data in self._images.items():
            with replacing(folder / name) as partial:
                partial.write_bytes(data)
        write_text(path, self._html())
        return path

    def _html(self) -> str:
        title = escape(self._title)
        links = (f'<a href="#section-{n}">{s}</a>' for n, s in enumerate(self._sections, 1))
        lines = [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{title}</title><style>{_STYLE}</style></head>",
            f"<body><h1>{title}</h1><nav>{''.join(links)}</nav><main>",
            *self._parts,
            f"</main><footer>Drawn by hpc_e4dvar {VERSION}.</footer></body></html>\n",
        ]
        return "\n".join(lines)
