"""Read the formats of research data: Geolife's `.plt`, and the `.dat` of AdaTrace and PrivTrace.

A `.plt` file has six lines of preamble, and then one trajectory. In a `.dat` file each trajectory
is a line `#0:`, and then a line `>0:x,y;x,y;`.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.core.data.points import Runs, find_runs
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source, first_line
from dptraj_opendp.ingest.jobs import FILE, Job, Piece, no_ids, with_origins
from dptraj_opendp.ingest.text import whole_records
from dptraj_opendp.ingest.times import from_serial
from dptraj_opendp.io.context import ReadContext, whole_trips
from dptraj_opendp.io.report import EMPTY, quoted
from dptraj_opendp.io.text import split_lines, text_blocks

_HEADER: Final = b"y,x,flag,height,days\n"
"""This header is put above the rows of a Geolife `.plt` file, so that polars reads them as CSV."""
_SCHEMA: Final = dict.fromkeys(("y", "x", "days"), pl.Float64)
"""These columns of a Geolife `.plt` file are read: latitude, longitude and the serial date."""
_POINT: Final = re.compile(rb"(?m)^(?: *-?\d+(?:\.\d+)? *,){4} *\d+(?:\.\d+)? *[,\n]")
"""This matches the start of a point's row in a Geolife `.plt` file, which is five numbers."""
_PREAMBLE_LINES: Final = 6
"""A Geolife `.plt` file has this many lines before its first point."""
_LINE: Final = r"^(?:#\d+:?|>\d+:(?:[^,;]*,[^,;]*;)*(?:[^,;]*,[^,;]*)?)$"
"""This matches a valid line of a `.dat` file without its spaces: `#0:` or `>0:x,y;x,y;`."""


def read_plt(source: Source, context: ReadContext) -> Iterator[Job]:
    """Yield a job for each block of a `.plt` file's points. Most files are a single block."""
    for number, block in enumerate(whole_records(text_blocks(source, context), b"\n", context)):
        if number == 0:
            block = _without_preamble(block, context)
            context.notes.drop(EMPTY, not block)
        yield Job(_parse, block)


def _without_preamble(block: bytes, context: ReadContext) -> bytes:
    """Return the first block of a Geolife `.plt` file without its preamble of up to six lines."""
    first = _POINT.search(block)
    start = len(block) if first is None else first.start()
    lines = re.split(rb"\n\s*", block[:start].lstrip(), maxsplit=_PREAMBLE_LINES)
    unreadable = lines[_PREAMBLE_LINES] if len(lines) > _PREAMBLE_LINES else b""
    if first is None and (unreadable or not block.lstrip().startswith((b"Geolife", b"Ozi"))):
        context.refuse_if_guessed(
            "its rows are not Geolife's (latitude,longitude,0,altitude,days,...): "
            "give --format csv to read it as a table"
        )
    return block[start - len(unreadable) :]


def _parse(blocks: list[bytes], context: ReadContext) -> Piece:
    """Return the points in blocks of `.plt` rows, which may come from several small files."""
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
    times = {"time": from_serial(days)} if context.schema.point_times else {}
    return Piece(Runs(*find_runs(no_ids(rows.height, rows)), context.placed(x, y) | times), "file")


def read_dat(source: Source, context: ReadContext) -> Iterator[Job]:
    """Yield a job for each block of a `.dat` file, cut before a `#` that starts a trajectory."""
    start = b""
    for block in whole_records(text_blocks(source, context), b"#", context):
        yield Job(_parse_dat, start + block.removesuffix(b"#"), None)
        start = b"#" if block.endswith(b"#") else b""


def _parse_dat(blocks: list[bytes], context: ReadContext) -> Piece:
    """Return the trajectories in a single block of a `.dat` file."""
    (block,) = blocks
    lines = split_lines(block.replace(b" ", b"").replace(b"\t", b"").replace(b"#", b"\n#"))
    starts = lines.str.starts_with("#").to_numpy()
    bad = ~lines.str.contains(_LINE).to_numpy() | (np.cumsum(starts) == 0)
    if bad.any():
        problem = f"the line {quoted(lines.filter(bad)[0])} is out of place or malformed"
        form = "each trajectory is a line like #0: and then a line like >0:x,y;x,y;"
        context.reject("malformed lines", f"{problem}: {form}", bad.sum())
        lines, starts = lines.set(pl.Series(bad), "#0").filter(starts | ~bad), starts[starts | ~bad]
    # Several > lines under one # are the parts of one trajectory.
    points = lines.str.replace(r"^[#>]\d+:?", "").str.strip_suffix(";")
    counts = points.str.count_matches(",", literal=True).to_numpy()
    lengths = np.bincount(np.cumsum(starts) - 1, weights=counts).astype(np.int64)
    numbers = np.empty(0)
    if counts.any():
        cells = points.filter(counts > 0).str.replace_all(";", ",", literal=True).str.split(",")
        numbers = cells.explode().cast(pl.Float64, strict=False).to_numpy()
    return whole_trips(context, lengths, context.placed(numbers[0::2].copy(), numbers[1::2].copy()))
