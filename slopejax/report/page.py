"""report.html: one file that needs no network and prints well; and a notebook's short form."""

import base64
from html import escape
from itertools import starmap

import numpy as np
import tomli_w

from slopejax.model.averaging import readings_in
from slopejax.model.paths import as_data, children
from slopejax.model.water import GRIDS
from slopejax.probability.spatial import Grid
from slopejax.report.drawing import png
from slopejax.report.figures import FIGURES, figures
from slopejax.report.summary import Rows, answer, details, subtitle
from slopejax.report.text import number, printable
from slopejax.study.results import Result
from slopejax.study.study import config_of

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; max-width: 60em; margin: 2em auto;
  padding: 0 1em; overflow-wrap: break-word; print-color-adjust: exact }
h1 { font-size: 1.6em; margin-bottom: 0 }
h2 { font-size: 1.1em; margin: 1.6em 0 .5em; border-bottom: 1px solid #ccc; break-after: avoid }
.about { color: #555; margin-top: .2em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .15em 1.4em .15em 0; vertical-align: top }
thead th { border-bottom: 1px solid #999; vertical-align: bottom }
tr, img { break-inside: avoid }
.answer { background: #eef5fa; border-left: 5px solid #0072b2; padding: .7em 1em }
.answer td:first-child { white-space: nowrap; color: #444 }
.answer tr:first-child td { font-size: 1.25em; font-weight: 600; color: inherit }
.failed { background: #fdeee4; border-color: #d55e00 }
.warnings { background: #fff7e5; border-left: 5px solid #e69f00; padding: .7em 1em .7em 2em }
.slices { font-size: 11px; overflow-x: auto }
.slices table { width: 100% }
.slices th, .slices td { text-align: right; padding: .1em .35em }
.slices tbody tr:nth-child(even) { background: #f4f4f4 }
img { max-width: 100% }
pre { white-space: pre-wrap; font-size: 12px }
@media print { body { margin: 0; font-size: 10pt } .slices { font-size: 6.5pt } }
"""
_LISTED = 100  # readings of an observation
_UNITS = {"SI": "m, kPa, kN/m3 and kN/m", "imperial": "ft, psf, pcf and lb/ft"}


def _table(rows: Rows, *, headed: bool = True) -> str:
    def row(cells: tuple[str, ...], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    head = f"<thead>{row(rows[0], 'th')}</thead>" if headed else ""
    body = "".join(row(cells, "td") for cells in rows[headed:])
    return f"<table>{head}<tbody>{body}</tbody></table>"


def _bullets(lines: list[str], style: str) -> str:
    items = "".join(f"<li>{escape(printable(line))}</li>" for line in lines)
    return f'<ul class="{style}">{items}</ul>'


def _described(value: object) -> str:
    if isinstance(value, Grid):
        values = np.asarray(value.values)
        return (
            f"a grid of {len(value.x)} by {len(value.y)}, from {values.min():g} to {values.max():g}"
        )
    data = as_data(value)
    if not isinstance(data, dict):
        return number(data, 10)

    def entry(key: str, part: object) -> str:
        if isinstance(part, dict):
            return f"{key} ({_described(part)})"
        return ("" if isinstance(part, str) and key != "mean" else f"{key} ") + number(part, 10)

    return ", ".join(starmap(entry, data.items()))


def _inputs(result: Result) -> str:
    study = result.study
    soils: Rows = [("soil", "property", "value")] + [
        (printable(name), key, _described(value))
        for name, soil in study.model.soils.items()
        for key, value in children(soil).items()
        if value is not None
    ]
    rest = {key: table for key, table in config_of(study).items() if key not in ("soils", "title")}
    for table, own in zip(rest.get("observations", ()), study.model.observations, strict=True):
        if (count := readings_in(own)) > _LISTED:
            table["points" if own.cpt is None else "cpt"] = f"{count:,} readings"
    for name, key in (("seismic", "record"), *(("water", grid) for grid in GRIDS)):
        if (count := len(rest.get(name, {}).get(key, ()))) > _LISTED:
            rest[name][key] = f"{count:,} points"
    # One point to a line is long enough without one number to a line.
    text = tomli_w.dumps(rest, indent=0)
    text = text.replace("[\n", "[").replace(",\n]", "]").replace(",\n", ", ")
    text = "\n".join(map(printable, text.split("\n")))
    return (
        f"<p>Units: {_UNITS[study.model.units]}; "
        f"angles in degrees.</p>{_table(soils)}<pre>{escape(text)}</pre>"
    )


def _slices(rows: list[dict]) -> str:
    heading = tuple(name.replace("_", " ") for name in rows[0])
    body = [
        tuple("" if value is None else f"{round(value, 2) + 0:.2f}" for value in row.values())
        for row in rows
    ]
    return f'<div class="slices">{_table([heading, *body])}</div>'


def _image(name: str, picture: bytes, style: str = "") -> str:
    source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
    return f'<img alt="{FIGURES[name][1]}" src="{source}"{style}>'


def brief(result: Result) -> str:
    """For a notebook: the answer, any warnings, and the section."""
    data = result.to_dict()
    heading = printable(data.get("title") or f"{data['type']}, {data['method']}")
    parts = [f"<p><b>{escape(heading)}</b></p>", _table(answer(data), headed=False)]
    parts += [_bullets(data["warnings"], "warnings")] if data.get("warnings") else []
    section = png(figures(result, "section")["section"])
    parts.append(_image("section", section, ' style="width: 48em; max-width: 100%"'))
    # The classes keep a notebook from reading dollar signs in users' text as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def report_files(result: Result) -> dict[str, bytes]:
    """The report and its figures, by file name."""
    data = result.to_dict()
    pictures = {name: png(figure) for name, figure in figures(result).items()}
    title = escape(printable(data["title"] or "Slope analysis"))
    verdict = "ok" if data["status"] == "ok" else "failed"
    parts = [
        f'<h1>{title}</h1><p class="about">{escape(subtitle(data))}</p>',
        f'<div class="answer {verdict}">{_table(answer(data), headed=False)}</div>',
    ]
    sections = {}
    if data["warnings"]:
        sections["Warnings"] = _bullets(data["warnings"], "warnings")
    sections |= {FIGURES[name][1]: _image(name, picture) for name, picture in pictures.items()}
    sections |= {heading: _table(rows) for heading, rows in details(result).items()}
    if data.get("notes"):
        sections["Files read"] = _bullets(data["notes"], "notes")
    sections["Inputs"] = _inputs(result)
    if data.get("slices"):
        state = "the yield acceleration" if "yield_acceleration" in data else "mean values"
        sections[f"Slices at {state}, from exit to entry"] = _slices(data["slices"])
    about = data["provenance"]
    facts = about.pop("versions") | about
    sections["Provenance"] = _table(
        [(key.replace("_", " "), printable(value)) for key, value in facts.items()], headed=False
    )
    parts += [f"<h2>{heading}</h2>{body}" for heading, body in sections.items()]
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )
    files = {f"figures/{name}.png": picture for name, picture in pictures.items()}
    return files | {"report.html": page.encode()}
