"""Define `dptraj evaluate`, which scores synthetic trajectories against the real ones."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import click

from dptraj_opendp.cli import common
from dptraj_opendp.cli.display import progress_bar, warn
from dptraj_opendp.cli.input_options import input_options, show_report
from dptraj_opendp.cli.sections import Sectioned
from dptraj_opendp.core.errors import InvalidArgument

if TYPE_CHECKING:
    from dptraj_opendp.io import ReadOptions


@click.command(cls=Sectioned)
@click.argument("real", metavar="REAL...", nargs=-1, required=True)
@click.argument("synthetic")
@click.option("--bbox", metavar="W,S,E,N", help="The area that the synthesis used.")
@click.option("--grid", metavar="N|RxC", default="20", show_default=True, help="Cells a side.")
@click.option("--rescale", is_flag=True, help="Weigh the synthetic counts to the real size.")
@click.option(
    "--timezone", metavar="ZONE", default="UTC", help="The clock whose hours are compared."
)
@click.option("--json", "json_file", metavar="FILE", help="Also write the metrics as JSON.")
@click.option("--html", "html_file", metavar="FILE", help="Also write a page with maps and charts.")
@click.option("--title", default="Real and synthetic trajectories", help="The page's heading.")
@input_options
def evaluate(
    real: tuple[str, ...],
    synthetic: str,
    bbox: str | None,
    grid: str,
    rescale: bool,
    timezone: str,
    json_file: str | None,
    html_file: str | None,
    title: str,
    read_options: ReadOptions,
) -> None:
    """Compare synthetic trajectories with the real ones. The result is not private.

    REAL is one or more files, globs or folders, and the reading options apply to it alone.
    """
    from dptraj_opendp import io
    from dptraj_opendp.core.data.grid import Grid
    from dptraj_opendp.evaluation import page, report
    from dptraj_opendp.evaluation.maps import MapCounter
    from dptraj_opendp.evaluation.metrics import MAP_SCORES, SCORES
    from dptraj_opendp.evaluation.report import yardstick
    from dptraj_opendp.evaluation.tables import gather, score, with_any_times

    if bbox is None:
        raise InvalidArgument("--bbox W,S,E,N is missing: give the box that the synthesis used")
    box = common.parse_box(bbox, bool(read_options.planar), real)
    cells = Grid(box, *common.parse_grid(grid))
    counter = MapCounter(box, timezone)
    common.check_outputs([json_file, html_file], io.input_files([*real, synthetic]))

    sides, halves = [], None
    usual = io.ReadOptions(planar=box.planar)
    for inputs, options, as_lines in ((real, read_options, False), ([synthetic], usual, True)):
        with progress_bar():
            reading = with_any_times(partial(io.read, inputs, options, box=box))
            sides.append(gather(reading.data, cells, counter, as_lines=as_lines))
            if html_file is not None and not as_lines:
                halves = yardstick(reading.data, cells, counter)
        show_report(reading.report)
        del reading
    metrics = score(sides[0], sides[1], rescale)

    click.echo(
        f"{metrics.real_size:,} real and {metrics.synthetic_size:,} synthetic trajectories "
        f"on a {cells.rows}x{cells.columns} grid"
    )
    for each in (*SCORES, *MAP_SCORES):
        if each is MAP_SCORES[0]:
            click.echo("On the map and by the clock, whatever the grid")
        value = report.shown(getattr(metrics, each.field))
        click.echo(f"  {each.label:17} {value:>8}  {each.meaning} (best {each.best})")
    click.echo(f"{'Totals and tails':36} {'real':>14} {'synthetic':>14}")
    for label, of_real, of_synthetic in report.totals_rows(metrics, box):
        click.echo(f"  {label:34} {of_real:>14} {of_synthetic:>14}")
    if note := report.scale_note(box):
        click.echo(note)
    click.echo(report.NOT_PRIVATE)
    if not rescale and abs(metrics.synthetic_size / metrics.real_size - 1) > 0.1:
        warn(
            "the sizes differ by over 10%, which the relative errors count; --rescale removes that"
        )
    if json_file is not None:
        _write(json_file, report.to_json(metrics, cells, rescale, timezone))
    if html_file is not None:
        more = f" and {len(real) - 1:,} more" if len(real) > 1 else ""
        names = real[0] + more, synthetic
        text = page.to_html(
            metrics, halves, *sides, title=title, names=names, rescale=rescale, timezone=timezone
        )
        _write(html_file, text)


def _write(path: str, text: str) -> None:
    """Write a text file atomically, and tell the user."""
    from dptraj_opendp._atomic import replacing

    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")
    click.echo(f"Wrote {path}.")
