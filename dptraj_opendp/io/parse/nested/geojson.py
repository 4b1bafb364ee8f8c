"""Features, of GeoJSON or KML, and JSON rows, as trajectories.

A line is a trajectory, and so is a multi-line or multi-point with its parts joined. Points are
grouped by their properties, as a table's rows are. The schema says which of the two to read.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Final

from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.jobs import Job, Piece, with_origins
from dptraj_opendp.ingest.json_lines import as_table
from dptraj_opendp.io.context import SAMPLE_ROWS, Context
from dptraj_opendp.io.decode.shapes import Kind
from dptraj_opendp.io.decode.table import NOT_LINES, TableDecoder, drop_strays
from dptraj_opendp.io.decode.traces import as_shapes
from dptraj_opendp.io.parse.nested.features import Feature, features
from dptraj_opendp.io.parse.nested.kml import placemarks
from dptraj_opendp.io.schema.value import GEOMETRY

_BATCH_POINTS: Final = 200_000


def read(source: Source, context: Context) -> Iterator[Job]:
    """A job for each batch of records."""
    yield from (Job(_parse, batch) for batch in batches(source, context, _BATCH_POINTS))


def batches(source: Source, context: Context, size: int) -> Iterator[list[Feature]]:
    """The records, in one batch or more of about so many points."""
    batch: list[Feature] = []
    points = 0
    for feature in (placemarks if context.schema.format == "kml" else features)(source, context):
        batch.append(feature)
        points += (
            len(feature.trace.positions)
            if feature.trace
            else sum(len(value) for value in feature.properties.values() if type(value) is list)
        )
        if points >= size or len(batch) >= SAMPLE_ROWS:
            yield batch
            batch, points = [], 0
    yield batch


def _parse(chunks: list[list[Feature]], context: Context) -> Piece:
    reader, notes = TableDecoder(context), context.notes
    own = reader.columns.geometry == GEOMETRY
    if own:
        kind, stray = (Kind.LINE, Kind.POINT) if reader.of_lines else (Kind.POINT, Kind.LINE)
        counts = Counter(f.trace and f.trace.kind for chunk in chunks for f in chunk)
        notes.drop("features without a geometry", counts[None] + counts[Kind.EMPTY])
        notes.drop(NOT_LINES, counts[Kind.OTHER])
        drop_strays(counts[stray], context)
        chunks = [[f for f in chunk if f.trace and f.trace.kind == kind] for chunk in chunks]
    rows = as_table([f.properties for chunk in chunks for f in chunk], reader.columns.used)
    rows = with_origins(rows, list(map(len, chunks)))
    if not own:
        return reader.parse(rows)
    traces = [f.trace for chunk in chunks for f in chunk if f.trace]
    return reader.with_shapes(rows, as_shapes(traces, context))
