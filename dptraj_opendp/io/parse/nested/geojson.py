"""Read the features of GeoJSON and KML, and the rows of JSON documents, as trajectories.

A line is a trajectory, and so is a multi-line or multi-point with its parts joined. Points are
grouped by their properties, as a table's rows are. The schema says which of the two to read.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import Final

from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.jobs import Job, Piece, with_origins
from dptraj_opendp.ingest.json_lines import as_table
from dptraj_opendp.io.context import SAMPLE_ROWS, ReadContext
from dptraj_opendp.io.decode.json_shapes import as_shapes
from dptraj_opendp.io.decode.shapes import Kind
from dptraj_opendp.io.decode.table import NOT_LINES, TableDecoder, report_mixed_shapes
from dptraj_opendp.io.parse.nested.features import GeoFeature, features
from dptraj_opendp.io.parse.nested.kml import KmlCollector
from dptraj_opendp.io.parse.nested.xml_records import collect
from dptraj_opendp.io.schema.value import GEOMETRY

_BATCH_POINTS: Final = 200_000
"""One parsing job takes JSON or KML features until they have about this many points."""


def read(source: Source, context: ReadContext) -> Iterator[Job]:
    """Yield a parsing job for each batch of the records in a GeoJSON, JSON or KML file."""
    yield from (Job(_parse, batch) for batch in batches(source, context, _BATCH_POINTS))


def batches(source: Source, context: ReadContext, size: int) -> Iterator[list[GeoFeature]]:
    """Yield a file's records in one batch or more, of about `size` points each."""
    batch: list[GeoFeature] = []
    points = 0
    placemarks = chain.from_iterable(collect(source, context, KmlCollector))
    for feature in placemarks if context.schema.format == "kml" else features(source, context):
        batch.append(feature)
        lists = [feature.shape.positions] if feature.shape else feature.properties.values()
        points += sum(len(value) for value in lists if type(value) is list)
        if points >= size or len(batch) >= SAMPLE_ROWS:
            yield batch
            batch, points = [], 0
    yield batch


def _parse(chunks: list[list[GeoFeature]], context: ReadContext) -> Piece:
    """Return the trajectory points in batches of JSON or KML features, perhaps of several files."""
    reader, notes = TableDecoder(context), context.notes
    own = reader.columns.geometry == GEOMETRY
    if own:
        kind, stray = (Kind.LINE, Kind.POINT) if reader.of_lines else (Kind.POINT, Kind.LINE)
        counts = Counter(f.shape and f.shape.kind for chunk in chunks for f in chunk)
        notes.drop("features without a geometry", counts[None] + counts[Kind.EMPTY])
        notes.drop(NOT_LINES, counts[Kind.OTHER])
        report_mixed_shapes(counts[stray], context)
        chunks = [[f for f in chunk if f.shape and f.shape.kind == kind] for chunk in chunks]
    rows = as_table([f.properties for chunk in chunks for f in chunk], reader.columns.used)
    rows = with_origins(rows, list(map(len, chunks)))
    if not own:
        return reader.parse(rows)
    shapes = [f.shape for chunk in chunks for f in chunk if f.shape]
    return reader.with_shapes(rows, as_shapes(shapes, context))
