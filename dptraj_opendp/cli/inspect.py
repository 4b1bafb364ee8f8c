"""Define `dptraj inspect`, which shows how an input is read before any budget is spent on it."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from dptraj_opendp.cli.common import check_outputs, parse_box
from dptraj_opendp.cli.input_options import counted, input_options, report_lines
from dptraj_opendp.cli.sections import Sectioned
from dptraj_opendp.core.errors import InvalidArgument

if TYPE_CHECKING:
    from dptraj_opendp.io import ReadOptions, Report


@click.command(cls=Sectioned)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("--bbox", metavar="W,S,E,N", help="Also count what lies in this public box.")
@click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")
@click.option(
    "--output",
    "-o",
    metavar="FILE",
    help="Write the real trajectories, without ids, users or times, in any output format.",
)
@click.option(
    "--convert", metavar="FILE", help="Write them as .parquet, with their ids, users and times."
)
@click.option(
    "--write-schema", metavar="FILE", help="Write the guesses as a schema, to review for --schema."
)
@input_options
def inspect(
    inputs: tuple[str, ...],
    bbox: str | None,
    as_json: bool,
    output: str | None,
    convert: str | None,
    write_schema: str | None,
    read_options: ReadOptions,
) -> None:
    """Show how an input is read. Not private."""
    import attrs

    from dptraj_opendp import io
    from dptraj_opendp.cli.display import progress_bar
    from dptraj_opendp.io import converting
    from dptraj_opendp.io.guess.drafting import save_draft
    from dptraj_opendp.io.schema.file import guarantee

    box = None if bbox is None else parse_box(bbox, read_options.planar, inputs)
    if output is not None:
        io.check_output(output, inputs, planar=read_options.planar)
    written = [name for name in (output, convert, write_schema) if name is not None]
    files = io.input_files(inputs) if written else []
    check_outputs(written, files)
    if write_schema is not None and not all(file.is_file() for file in files):
        raise InvalidArgument("--write-schema reads its input twice: save the pipe as a file")
    reports = []
    with progress_bar():
        if write_schema is not None:
            read_options, report = save_draft(inputs, read_options, box, write_schema)
            reports.append(report)
        if convert is not None:
            reports.append(converting.convert(inputs, read_options, box, convert))
        if output is not None or not written:
            reading = io.read(inputs, read_options, box=box)
            reports.append(reading.report)
        report = reports[0]  # Only the report of a draft has the guesses, and it comes first.
        if output is not None:
            io.write(converting.numbered_tables(reading.data), output, planar=report.planar)
    for line in _lines(report):
        click.echo(line, err=as_json)
    for name in written:
        what = "a schema: review it, and then give it as --schema"
        what = what if name == write_schema else "which holds the real trajectories"
        click.echo(f"Wrote {name}, {what}.", err=True)
    if write_schema is not None and read_options.schema is not None:
        click.echo(guarantee(read_options.schema), err=True)
    if as_json:
        click.echo(json.dumps({"private": False, **attrs.asdict(report)}, indent=2))


def _lines(report: Report) -> Iterator[str]:
    """Yield the lines that `dptraj inspect` prints to say how an input was read."""
    yield "This report is not private: it is for the data's owner."
    yield "Files: " + ", ".join(f"{count:,} {name}" for name, count in report.formats.items())
    counts = [f"Read: {counted(report)}"]
    if report.points_in_box is not None:
        trips, points = report.trajectories_in_box, report.points_in_box
        counts.append(f"In the box: trajectories: {trips:,}, points: {points:,}")
    yield from report_lines(report, *counts)
