"""Render an evaluation as one HTML page that loads nothing and runs no script."""

from __future__ import annotations

from html import escape
from typing import Final

import numpy as np

from dptraj_opendp import _html
from dptraj_opendp.core.data.grid import Box, Floats
from dptraj_opendp.evaluation import charts, streets
from dptraj_opendp.evaluation.maps import ENDS_PIXEL, TRAFFIC_PIXEL
from dptraj_opendp.evaluation.metrics import BUCKETS, MAP_SCORES, SCORES, Metrics, by_bucket
from dptraj_opendp.evaluation.report import NOT_PRIVATE, Yardstick, scale_note, shown, totals_rows
from dptraj_opendp.evaluation.tables import Side

_STYLE: Final = """
.notice { background: #fdeceb; border-left: 4px solid var(--bad); padding: .6em 1em; margin: 1em 0 }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(340px, 100%), 1fr));
  gap: 0 24px }
.map { outline: 1px solid #c9ced6 } .crisp { image-rendering: pixelated }
.real { color: #1f66a8 } .synthetic { color: #c8550f }
polyline { fill: none; stroke: currentColor; stroke-opacity: .3; stroke-width: 1.5;
  stroke-linecap: round; stroke-linejoin: round }
rect { fill: currentColor } line { stroke: #e1e4e9 } text.y { text-anchor: end }
figcaption, td:nth-child(2) { font-weight: 600 } span.synthetic { margin-right: 1em }
td:first-child { white-space: nowrap } td:last-child { color: var(--soft); min-width: 16em }
tbody th { padding-top: 1em }
.ramp { display: inline-block; width: 9em; height: .8em; outline: 1px solid #c9ced6 }
"""
"""This is the CSS that an evaluation's HTML page adds to the shared style."""
_LEGEND: Final = '<span class="real">■ real</span> <span class="synthetic">■ synthetic</span>'
"""This HTML shows which colour marks the real data in a chart, and which the synthetic."""


def to_html(
    metrics: Metrics,
    halves: Yardstick | None,
    real: Side,
    synthetic: Side,
    *,
    title: str,
    names: tuple[str, str],
    rescale: bool,
    timezone: str,
) -> str:
    """Return an evaluation as one HTML page, with its metrics, maps and charts.

    `title`, the two data sets' `names` and `timezone` are escaped, so they may be any text.
    `halves` holds the scores of one half of the real trips against the other.
    """
    grid = real.summary.grid
    sides = {"real": real, "synthetic": synthetic}
    counts = {name: side.maps for name, side in sides.items()}
    body = f"""<p class="notice"><strong>{NOT_PRIVATE}</strong> This page shows routes and exact
counts of the real side, which no privacy guarantee covers. Keep it as you keep that data.</p>
<p><b class="real">Real:</b> {metrics.real_size:,} trajectories from {escape(names[0])}<br>
<b class="synthetic">Synthetic:</b> {metrics.synthetic_size:,} trajectories from
{escape(names[1])}{", weighed to the real size" if rescale else ""}<br>
Box {grid.box}, on a {grid.rows}x{grid.columns} grid. {scale_note(grid.box) or ""}</p>
{_metrics(metrics, halves)}
<h2>Totals and tails</h2>
{_html.table(("", "real", "synthetic"), map(_html.row, totals_rows(metrics, grid.box)))}
{_streets(grid.box, counts)}
{_times(counts, timezone)}
{_routes(grid.box, sides)}
{_cells(sides)}
{_distributions(metrics, real, synthetic, counts)}"""
    return _html.document(title, _STYLE, body)


def _metrics(metrics: Metrics, halves: Yardstick | None) -> str:
    """Return the HTML table of metrics, each beside its score between halves of the real data."""

    def yardstick(field: str) -> str:
        """Format one metric's score between the two halves of the real data."""
        if halves is None:
            return "n/a"
        value = shown(getattr(halves.metrics, field))
        return f"{shown(halves.traffic)} ({value} as lines)" if field == "map_traffic" else value

    rows = []
    for heading, scores in (("On the map and by the clock", MAP_SCORES), ("On the grid", SCORES)):
        rows.append(f'<tr><th colspan="5">{heading}</th></tr>')
        rows += [
            _html.row((label, shown(getattr(metrics, field)), yardstick(field), str(best), meaning))
            for field, label, best, meaning in scores
        ]
    return f"""<h2>Metrics</h2>
<p class="note">The yardstick scores one random half of the real trips against the other, which is
what chance alone does. Halves are smaller than the whole, so a good result can beat it. "As lines"
draws the second half straight from fix to fix, as the synthetic side is drawn.</p>
{_html.table(("metric", "synthetic", "yardstick", "best", "what it measures"), rows)}"""


def _streets(box: Box, sides: streets.Sides) -> str:
    """Return the sections that map the traffic and the ends of trips, pixel by pixel."""
    sections = []
    how = "Real traffic is counted at its fixes, and synthetic traffic along its lines.<br>"
    for heading, field, counted, pixel in (
        ("Traffic", "traffic", f"{how}The share of the distance", TRAFFIC_PIXEL),
        ("Where trips start and end", "ends", "The share of the ends", ENDS_PIXEL),
    ):
        pictures, top = streets.pixel_maps(box, pixel, sides, field)
        note = f"{counted} in each pixel of {streets.distance(box, pixel)}, {_ramp(top)} or more"
        sections.append(_section(heading, note, pictures))
    return "\n".join(sections)


def _times(sides: streets.Sides, timezone: str) -> str:
    """Return the HTML section on start hours and durations, or "" if neither data set has times."""
    notes = [_LEGEND, f"Hours are in {escape(timezone)}."]
    notes += [f"The {name} side has no times." for name in sides if not len(sides[name].hours.keys)]
    return _section("When they go", " ".join(notes), streets.clock(sides))


def _routes(box: Box, sides: dict[str, Side]) -> str:
    """Return the HTML section that draws a sample of the real routes and of the synthetic ones."""
    figures = {
        f"{name.title()}, {len(side.routes)} routes": charts.route_map(box, side.routes, name)
        for name, side in sides.items()
    }
    note = "Taken evenly from each side, with the points that it holds in the box."
    return _section("Sample routes", note, figures)


def _cells(sides: dict[str, Side]) -> str:
    """Return the section that maps the share of trajectories that visit each grid cell."""
    grid = sides["real"].summary.grid
    visits = {name: s.summary.popularity / s.summary.size for name, s in sides.items()}
    busiest = max(float(share.max()) for share in visits.values())
    figures = {
        name.title(): charts.heat_map(
            np.sqrt(share / busiest).reshape(grid.rows, grid.columns),
            f"Heat map of the {name} visits",
            grid.box.aspect,
        )
        for name, share in visits.items()
    }
    note = f"The share of trajectories that visit each cell, {_ramp(busiest)}"
    return _section("Visits to the grid's cells", note, figures)


def _distributions(metrics: Metrics, real: Side, synthetic: Side, counts: streets.Sides) -> str:
    """Return the section with histograms of trip lengths, diameters and the busiest cells."""
    box = real.summary.grid.box
    unit = "the box's unit" if box.planar else "km"
    _, real_top, synthetic_top = np.array(metrics.top_cells).T
    ranks = [str(rank + 1) for rank in range(len(real_top))]
    figures = {
        "Distance travelled from point to point": streets.lengths(box, counts),
        "Distance travelled between cell centres": _histogram(
            real.summary.lengths, synthetic.summary.lengths, f"length in {unit}"
        ),
        "Greatest distance between two cells of a trip": _histogram(
            real.summary.diameters, synthetic.summary.diameters, f"diameter in {unit}"
        ),
        f"Share of all visits in the top {len(ranks)} cells": charts.paired_bars(
            real_top, synthetic_top, ranks, "rank in the real data"
        ),
    }
    note = f"{_LEGEND} The last bar of a distance holds all longer trips."
    return _section("Distributions", note, figures)


def _ramp(top: float) -> str:
    """Return the legend of a colour scale that runs from 0 to the share `top`."""
    colours = ",".join(f"rgb{colour}" for colour in charts.RAMP)
    ramp = f'<span class="ramp" style="background: linear-gradient(90deg,{colours})"></span>'
    return f"on one square-root scale: 0&nbsp;{ramp}&nbsp;{100 * top:.3g}%"


def _section(heading: str, note: str, figures: dict[str, str]) -> str:
    """Lay out figures in pairs, each under its key as a caption. Without any, return nothing."""
    inner = "".join(f"<figure><figcaption>{k}</figcaption>{v}</figure>" for k, v in figures.items())
    head = f'<h2>{heading}</h2>\n<p class="note">{note}</p>\n'
    return f'{head}<div class="pair">{inner}</div>' if figures else ""


def _histogram(real: Floats, synthetic: Floats, axis: str) -> str:
    """Draw the histograms of a real and a synthetic sample on one axis.

    The axis ends at the real 99th percentile, so that one stray trip does not stretch it.
    """
    top = np.quantile(real, 0.99) or real.max()
    counts = by_bucket(np.minimum(real, top), synthetic)
    middles = (np.arange(BUCKETS) + 0.5) * top / BUCKETS
    ticks = [f"{float(f'{at:.2g}'):,g}" if i % 3 == 0 else "" for i, at in enumerate(middles)]
    return charts.paired_bars(counts[0] / len(real), counts[1] / len(synthetic), ticks, axis)
