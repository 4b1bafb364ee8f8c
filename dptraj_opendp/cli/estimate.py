"""Define `dptraj estimate`, which gives numbers of trips with intervals from a saved synopsis."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dptraj_opendp.cli import common
from dptraj_opendp.cli.display import progress_bar, warn
from dptraj_opendp.cli.sample import ROAD_OPTIONS
from dptraj_opendp.cli.sections import Sectioned, number, section, text
from dptraj_opendp.core.errors import InvalidArgument

if TYPE_CHECKING:
    import polars as pl

    from dptraj_opendp.synopsis.value import Synopsis

_FORMULA = r"^(\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n])"
"""A spreadsheet may run a cell as a formula if its text matches this pattern."""

_TABLE = {
    "--zones": text("FILE", "Your own polygons, as GeoJSON."),
    "--zone-name": text("KEY", "The property that names a zone. [default: name]"),
    "--by": text("LIST", "Any of origin,destination,hour. [default: the first two, with zones]"),
    "--bands": text("HOURS", "The hours in a band, such as 3, or its starts, such as 7,10,16,19."),
    "--level": number(float, "The share of intervals that should hold. [default: 0.9]", "SHARE"),
    "--seed": number(int, "Seeds the sample and the reruns. [default: 0]"),
    "--output -o": text("FILE", "A .csv or .parquet file. [default: CSV on standard output]"),
}
"""These options of `dptraj estimate` say which counts of trips to estimate, and where they go."""


@click.command(cls=Sectioned)
@click.argument("synopsis_file", metavar="SYNOPSIS")
@section("The table", "options", _TABLE)
@section("Roads", "roads", ROAD_OPTIONS)
def estimate(synopsis_file: str, options: dict[str, Any], roads: dict[str, Any]) -> None:
    """Estimate real numbers of trips, with intervals, at no privacy cost.

    Without --zones or --by, it gives the total trips and distance.
    """
    from dptraj_opendp._atomic import replacing
    from dptraj_opendp.estimation import tables
    from dptraj_opendp.synopsis.value import load_synopsis

    options = {name: value for name, value in options.items() if value is not None}
    output, inputs = options.pop("output", None), [synopsis_file, options.get("zones")]
    if output is not None and Path(output).suffix.lower() not in (".csv", ".parquet"):
        raise InvalidArgument(f"cannot write {output}: end its name with .csv or .parquet")
    common.check_outputs([output, roads["street_volumes"]], [*inputs, roads["roads"]])
    if "bands" in options:
        if not re.fullmatch(r"\d\d?(, ?\d\d?)*", options["bands"]):
            raise InvalidArgument(f"--bands must be such as 3 or 7,10,16,19: {options['bands']!r}")
        hours = [int(hour) for hour in options["bands"].split(",")]
        options["bands"] = hours if len(hours) > 1 else hours[0]
    synopsis = load_synopsis(synopsis_file)

    with warnings.catch_warnings(record=True) as caught, progress_bar():
        warnings.simplefilter("always", UserWarning)
        table = tables.estimate(synopsis, **options, **roads)
    for each in caught:
        warn(str(each.message))
    if output is None:
        click.echo(_as_csv(table), nl=False)
    else:
        with replacing(output) as temporary:
            if Path(output).suffix.lower() == ".parquet":
                table.write_parquet(temporary)
            else:  # Without the mark, Excel reads any other letters in a local encoding.
                csv = _as_csv(table)
                temporary.write_bytes(csv.encode("utf-8" if csv.isascii() else "utf-8-sig"))
    click.echo(_meaning(synopsis, options.get("level", 0.9)), err=output is None)
    for path in filter(None, (output, roads["street_volumes"])):
        click.echo(f"Wrote {path}.", err=output is None)


def _as_csv(table: pl.DataFrame) -> str:
    """Return a table as CSV with all text quoted, safe to open in a spreadsheet.

    Text that a spreadsheet might run as a formula gets an apostrophe in front.
    """
    import polars as pl

    escaped = table.with_columns(pl.col(pl.String).str.replace(_FORMULA, "'$1"))
    return escaped.write_csv(quote_style="non_numeric")


def _meaning(synopsis: Synopsis, level: float) -> str:
    """Return the note that `dptraj estimate` prints about its intervals.

    It says that their coverage `level` is calibrated and not proved, and whether they are for all
    real trips or only for those that a per-user cap kept.
    """
    from dptraj_opendp.estimation.reruns import given_up

    whose = "all real trips in the box"
    if given_up(synopsis):
        whose += ", with those of heavy users in full and not weighted down"
    elif cap := synopsis.ledger.max_trips_per_user:
        whose = f"the real trips that the cap kept, at most {cap:,} of each user's"
    return f"The {100 * level:g}% intervals are calibrated, not proved. They are for {whose}."
