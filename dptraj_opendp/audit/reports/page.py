"""Render an audit's report as one HTML page that loads nothing else."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from typing import Final

import numpy as np

from dptraj_opendp import _html
from dptraj_opendp.audit.results import COMPOSED, SYMBOLS, Check, Report, figure, outcome
from dptraj_opendp.audit.tool.bounds import Claim, last_true

_STYLE: Final = """
:root { color-scheme: light dark; --good: #17693f; --seen: #1660b8 }
@media (prefers-color-scheme: dark) { :root { --ink: #e4e8ee; --soft: #9ba7b5; --line: #39424e;
  --paper: #14181d; --good: #6fd49c; --bad: #ff8f86; --seen: #7ab6ff } }
.good { color: var(--good) } .bad { color: var(--bad) } p { max-width: 48rem }
.verdict { font-size: 1.15rem; font-weight: 600; border-left: 4px solid; padding-left: .8rem }
.plots { display: grid; gap: 1.2rem; grid-template-columns: repeat(auto-fill, minmax(14rem, 1fr)) }
.large { grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)) }
.large text { font-size: 8px } svg * { vector-effect: non-scaling-stroke }
.frame { fill: none; stroke: var(--line) } .chance { stroke: var(--soft); stroke-dasharray: 3 4 }
.forbidden { fill: var(--bad); fill-opacity: .12; stroke: var(--bad) }
.measured { fill: none; stroke: var(--seen); stroke-width: 2 }
th + th, td + td { text-align: right; vertical-align: top; white-space: nowrap }
summary { cursor: pointer; min-width: 16rem } details p { margin-left: 1em; word-break: break-word }
"""
"""This is the CSS that the audit's HTML report adds to the package's shared style."""

_SIDE: Final = 200
"""A plot of error rates is a square with this side, in SVG units."""

_LEGEND: Final = """<p>An attacker guesses whether one privacy unit is in the data. The blue line
joins the error rates measured at each of the attack's thresholds. The claim forbids the red region
to every attack, and the dashed line is blind guessing. The line carries sampling error; the bounds
allow for it.</p>"""
"""This is the paragraph of HTML that explains the report's plots of error rates."""


def to_html(report: Report) -> str:
    """Return a page with the verdict, every check, and the error trade-off of each game."""
    games = [check for check in report.checks if check.trade_off]
    composed = "".join(_figure(check) for check in games if check.name.endswith(COMPOSED))
    others = "".join(_figure(check) for check in games if not check.name.endswith(COMPOSED))
    headings = "Check", "Of", "Claimed", "At least", "Could see", "α", "Trials", "Verdict"
    body = f"""<p class="note">dptraj: {escape(report.subject)}</p>
<p class="verdict {"good" if report.passed else "bad"}">{escape(str(report))}</p>
<p>An audit can refute a privacy claim, but never prove one. Each check says what it could have
seen. α is the most probability of reporting a violation of a true claim.</p>
{composed and _plots("the composed synopsis", _LEGEND, "plots large", composed)}
<h2>Checks</h2>
<p>Open a check for its witness. “Could see” holds for the attack that was tried, and is no upper
bound on the loss.</p>
{_html.table(headings, map(_row, sorted(report.checks, key=lambda check: check.passed)))}
{others and _plots("each game", "" if composed else _LEGEND, "plots", others)}"""
    title = "Privacy audit" if report.private else "Privacy audit (not private)"
    return _html.document(title, _STYLE, body)


def _plots(games: str, legend: str, classes: str, figures: str) -> str:
    """Return a section of the page that holds the plots of some games."""
    return f'<h2>Error trade-off of {games}</h2>{legend}<div class="{classes}">{figures}</div>'


def _row(check: Check) -> str:
    """Return a check as a table row that opens to show its witness."""
    first, second = map(escape, check.witness.neighbours)
    tone = {"violation": "bad", "no violation found": "good"}.get(outcome(check), "note")
    cells = (
        f"<details{'' if check.passed else ' open'}><summary>{escape(check.name)}</summary>"
        f"<p><b>Inputs:</b> {first}<br><b>and:</b> {second}</p>"
        f"<p><b>Event:</b> {escape(check.witness.event)}</p>"
        f'<p class="note">{escape(check.power)}</p></details>',
        SYMBOLS[check.quantity],
        figure(check.claimed) + (f", δ = {check.delta:g}" if check.delta else ""),
        figure(check.lower_bound),
        "–" if check.detectable is None else figure(check.detectable),
        f"{check.alpha:.2g}" if check.alpha else "exact",
        f"{check.trials:,}",
        f'<span class="{tone}">{outcome(check)}</span>',
    )
    return _html.row(cells)


def _points(rates: Iterable[tuple[float, float]]) -> str:
    """Convert pairs of (false-alarm rate, miss rate) to the points of an SVG line."""
    return " ".join(f"{_SIDE * x:.1f},{_SIDE * (1 - y):.1f}" for x, y in rates)


def _figure(check: Check) -> str:
    """Plot a game's measured error rates against the region that its claim forbids."""
    claim = Claim(check.quantity, check.claimed, check.delta)
    # The allowed curve is its own mirror image, so half of it gives the rest.
    half = [(x, claim.least_misses(x)) for x in (0.5 * np.linspace(1e-3, 1, 40) ** 2).tolist()]
    half = [(x, y) for x, y in half if x <= y]
    corner = last_true(lambda x: x <= claim.least_misses(x), 0, 0.5)
    allowed = [(0.0, 0.0), *half, (corner, corner), *((y, x) for x, y in reversed(half))]
    ticks = "".join(
        f'<text x="{_SIDE * at}" y="{_SIDE + 13}">{at:g}</text>'
        f'<text x="-11" y="{_SIDE * (1 - at) + 3}">{at:g}</text>'
        for at in (0, 0.5, 1)
    )
    symbol, name = SYMBOLS[check.quantity], escape(check.name)
    return f"""<figure><svg viewBox="-40 -8 {_SIDE + 48} {_SIDE + 40}" role="img"
 aria-label="Measured and allowed error rates for {name}">
<rect class="frame" width="{_SIDE}" height="{_SIDE}"/>{ticks}
<text x="{_SIDE / 2}" y="{_SIDE + 27}">false alarms</text>
<text transform="translate(-27 {_SIDE / 2}) rotate(-90)">misses</text>
<polygon class="forbidden" points="{_points(allowed)}"/>
<line class="chance" x2="{_SIDE}" y2="{_SIDE}"/>
<polyline class="measured" points="{_points(check.trade_off)}"/></svg>
<figcaption class="{"" if check.passed else "bad"}">{name}<br><span class="note">claimed {symbol} =
{figure(check.claimed)}, at least {figure(check.lower_bound)}</span></figcaption></figure>
"""
