"""`dptraj inspect`: show how an input is understood, before any budget is spent on it."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import click

from dptraj_opendp.cli.common import box_for, check_side_file
from dptraj_opendp.cli.input_options import columns_used, counted, input_options, remarks
from dptraj_opendp.cli.sections import Sectioned
from dptraj_opendp.core.errors import InvalidArgument

if TYPE_CHECKING:
    import polars as pl

    from dptraj_opendp.core.data.grid import Box
    from dptraj_opendp.core.data.trajectories import Trajectories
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
    from dptraj_opendp.io.schema.file import guarantee

    box = None if bbox is None else box_for(bbox, read_options.planar, inputs)
    if output is not None:
        io.check_output(output, inputs, planar=read_options.planar)
    written = [name for name in (output, convert, write_schema) if name is not None]
    files = io.input_files(inputs) if written else []
    for position, name in enumerate(written):
        check_side_file(name, [*written[:position], *files])
    if write_schema is not None and not all(file.is_file() for file in files):
        raise InvalidArgument("--write-schema reads its input twice: save the pipe as a file")
    reports = []
    with progress_bar():
        if write_schema is not None:
            read_options, report = _drafted(inputs, read_options, box, write_schema)
            reports.append(report)
        if convert is not None:
            reports.append(converting.convert(inputs, read_options, box, convert))
        if output is not None or not written:
            reading = io.read(inputs, read_options, box=box)
            reports.append(reading.report)
        report = reports[0]  # A draft's is the only one with the guesses.
        if output is not None:
            io.write(_tables(reading.data), output, planar=report.planar)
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


def _drafted(
    inputs: tuple[str, ...], options: ReadOptions, box: Box | None, path: str
) -> tuple[ReadOptions, Report]:
    """Save a schema. The report is of the input as read under it, with the guesses behind it."""
    import attrs

    from dptraj_opendp import io
    from dptraj_opendp.io.guess.whole import draft

    if box is not None and box.planar and options.schema is None:
        options = attrs.evolve(options, planar=True)
    schema, guessed = draft(inputs, options)
    options = io.ReadOptions(schema=schema)
    report = io.read(inputs, options, box=box).report
    schema.save(path)
    warnings = dict.fromkeys((*guessed.warnings, *report.warnings))
    if report.points != guessed.points:
        warnings[f"the schema reads {report.points:,} points, of {guessed.points:,} without"] = None
    return options, attrs.evolve(report, guesses=guessed.guesses, warnings=tuple(warnings))


def _lines(report: Report) -> Iterator[str]:
    yield "This report is not private: it is for the data's owner."
    yield "Files: " + ", ".join(f"{count:,} {name}" for name, count in report.formats.items())
    if report.columns:
        yield f"Columns: {columns_used(report)}"
    yield f"Read: {counted(report)}"
    if report.points_in_box is not None:
        yield (
            f"In the box: trajectories: {report.trajectories_in_box:,}, "
            f"points: {report.points_in_box:,}"
        )
    yield from remarks(report)


def _tables(shards: Iterable[Trajectories]) -> Iterator[pl.DataFrame]:
    import numpy as np
    import polars as pl

    first = 0
    for shard in shards:
        yield pl.DataFrame(
            {
                "trajectory_id": np.repeat(first + np.arange(len(shard)), shard.lengths),
                "step": np.arange(len(shard.x)) - np.repeat(shard.offsets[:-1], shard.lengths),
                "lon": shard.x,
                "lat": shard.y,
            }
        )
        first += len(shard)
