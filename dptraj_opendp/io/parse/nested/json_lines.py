"""Read JSON Lines whose geometries may have any form, and make tables of JSON records."""

from __future__ import annotations

from collections.abc import Iterator

import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest import json_lines
from dptraj_opendp.ingest.delimited import MAX_COLUMNS
from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.jobs import Job
from dptraj_opendp.ingest.text import whole_lines
from dptraj_opendp.io.context import SAMPLE_ROWS, Preview, ReadContext
from dptraj_opendp.io.decode.json_shapes import Record
from dptraj_opendp.io.decode.table import TableDecoder
from dptraj_opendp.io.text import split_lines


def read(source: Source, context: ReadContext) -> Iterator[Job]:
    """Yield a parsing job for each block of lines in a JSON Lines file."""
    return json_lines.read(source, context, TableDecoder(context))


def preview(source: Source, context: ReadContext) -> Preview:
    """Return the first records of a JSON Lines file as a table, with their keys as columns."""
    block = next((block for block in whole_lines(source, context) if block.strip()), b"")
    return Preview(as_sample(list(objects(split_lines(block).head(SAMPLE_ROWS), context))))


def objects(lines: pl.Series, context: ReadContext) -> Iterator[Record]:
    """Yield each line of text that holds a JSON object, decoded. Other lines are reported."""
    records = (json_lines.as_record(line, context) for line in lines)
    return (record for record in records if record is not None)


def as_sample(records: list[Record]) -> pl.DataFrame:
    """Return the first records as a table of text, with a column for each key of any record."""
    names = list(dict.fromkeys(key for record in records for key in json_lines.flat(record)))
    if len(names) > MAX_COLUMNS:
        raise InvalidInput(f"it has more than the limit of {MAX_COLUMNS:,} keys: export fewer")
    return json_lines.as_table(records[: max(100, 2**20 // max(len(names), 1))], names)
