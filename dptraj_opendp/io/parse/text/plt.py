"""Geolife's `.plt` files: six lines of preamble, and then one trajectory."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import PurePath
from typing import Final

import polars as pl

from dptraj_opendp.core.data.points import Runs, find_runs
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.cells.places import placed
from dptraj_opendp.io.cells.times import from_serial
from dptraj_opendp.io.files.sources import Source
from dptraj_opendp.io.files.text import whole_lines
from dptraj_opendp.io.pieces import EMPTY, FILE, Context, Job, Piece, no_ids, with_origins
from dptraj_opendp.io.report import first_line

_HEADER: Final = b"y,x,flag,height,days\n"
_SCHEMA: Final = dict.fromkeys(("y", "x", "days"), pl.Float64)
_POINT: Final = re.compile(rb"(?m)^(?: *-?\d+(?:\.\d+)? *,){4} *\d+(?:\.\d+)? *[,\n]")
_PREAMBLE_LINES: Final = 6


def user_folder(place: PurePath) -> str:
    """The folder that names a file's user: `000` in `000/Trajectory/20081023025304.plt`."""
    folder = place.parent
    return (folder.parent if folder.name.lower() == "trajectory" else folder).name


def read(source: Source, context: Context) -> Iterator[Job]:
    """A job for each block of points. Most files are a single block."""
    for number, block in enumerate(whole_lines(source, context)):
        if number == 0:
            block = _without_preamble(block, context)
            context.notes.drop(EMPTY, not block)
        yield Job(_parse, block)


def _without_preamble(block: bytes, context: Context) -> bytes:
    """The rows from the first point, or from the seventh line if that comes sooner."""
    first = _POINT.search(block)
    start = len(block) if first is None else first.start()
    lines = re.split(rb"\n\s*", block[:start].lstrip(), maxsplit=_PREAMBLE_LINES)
    unreadable = lines[_PREAMBLE_LINES] if len(lines) > _PREAMBLE_LINES else b""
    if first is None and (unreadable or not block.lstrip().startswith((b"Geolife", b"Ozi"))):
        context.doubt(
            "its rows are not Geolife's (latitude,longitude,0,altitude,days,...): "
            "give --format csv to read it as a table"
        )
    return block[start - len(unreadable) :]


def _parse(blocks: list[bytes], context: Context) -> Piece:
    blocks = [re.sub(rb"\n\n+", b"\n", block.replace(b" ", b"")).lstrip(b"\n") for block in blocks]
    try:
        rows = pl.read_csv(
            b"".join([_HEADER, *blocks]),
            columns=list(_SCHEMA),
            schema_overrides=_SCHEMA,
            infer_schema=False,
            quote_char=None,
            ignore_errors=True,
            truncate_ragged_lines=True,
        )
    except pl.exceptions.PolarsError as error:
        raise InvalidInput(f"its rows are malformed ({first_line(error)}): copy it again") from None
    rows = with_origins(rows, [block.count(b"\n") for block in blocks])
    if rows["days"].has_nulls():
        rows = rows.filter(~pl.all_horizontal(pl.exclude(FILE).is_null()))
    x, y, days = (rows[name].to_numpy() for name in ("x", "y", "days"))
    values = placed(x, y, context) | (
        {"time": from_serial(days)} if context.schema.point_times else {}
    )
    return Piece(Runs(*find_runs(no_ids(rows.height, rows)), values), "file")
