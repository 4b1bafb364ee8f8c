"""Find the records of a JSON document or of a sequence of features, each with its geometry."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Final, NamedTuple

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.text import whole_lines
from dptraj_opendp.io.context import ReadContext
from dptraj_opendp.io.crs import crs_text, to_degrees
from dptraj_opendp.io.decode.json_shapes import RawShape, Record, as_object, shape_of
from dptraj_opendp.io.parse.nested.json_lines import objects
from dptraj_opendp.io.parse.nested.json_stream import DROPPED, JsonStream
from dptraj_opendp.io.report import MALFORMED
from dptraj_opendp.io.text import split_lines, text_blocks

_OF_A_FEATURE: Final = ("properties", "geometry", "temporalGeometry")
"""These keys belong to a single feature, so no array of records is looked for under them."""
_MAX_KEYS: Final = 5
"""An array of records is looked for at most this many keys deep in a document."""

_Records = Iterator[tuple[object, object]]
"""This is the type of an iterator of JSON records, each with its collection's CRS or None."""


class GeoFeature(NamedTuple):
    """This holds one record of GeoJSON, KML or plain JSON.

    Attributes:
        properties: These are its attributes by name, which play the part of a table's columns.
        shape: This is its own geometry, or None if the record is a plain row.
    """

    properties: Record
    shape: RawShape | None


def features(source: Source, context: ReadContext) -> Iterator[GeoFeature]:
    """Yield each record of a JSON file that is a feature, a bare geometry or a plain row."""
    records: _Records
    if context.schema.line_breaks:
        records = _records(JsonStream(text_blocks(source, context), context), context)
    else:
        blocks = (split_lines(block) for block in whole_lines(source, context))
        records = ((record, None) for lines in blocks for record in objects(lines, context))
    for record, crs in records:
        if record is not DROPPED:
            try:
                yield as_feature(as_object(record), crs)
            except InvalidInput as error:
                context.reject(MALFORMED, error)


def _records(stream: JsonStream, context: ReadContext) -> _Records:
    """Yield the records of each top-level JSON value, each with its collection's CRS or None."""
    while mark := stream.peek():
        if mark == "[":
            yield from ((item, None) for item in stream.array())
        else:
            yield from _under(context.schema.records, stream, context)


def _under(keys: tuple[str, ...], stream: JsonStream, context: ReadContext) -> _Records:
    """Yield the records in the array that the nested `keys` lead to, in the next JSON object.

    Each comes with the CRS that the object around the array declares, or None. If the schema
    expects GeoJSON's `features` and the object has none, the object itself is the one record.
    """
    members: Record = {}
    found, crs, top = False, None, keys == context.schema.records
    for key in stream.object_keys():
        if key != keys[0] or stream.peek() != "[{"[len(keys) > 1]:
            members[key] = stream.value()
            continue
        found, crs = True, members.get("crs") or None
        if crs is not None and not context.schema.planar:
            to_degrees(crs_text(crs))
        if keys[1:]:
            yield from _under(keys[1:], stream, context)
        else:
            yield from ((item, crs) for item in stream.array())
    if found and not crs and members.get("crs") and not context.schema.planar:
        late, given = crs_text(members["crs"]), context.schema.crs
        if late != (given and crs_text(given)) and to_degrees(late) is not None:
            raise InvalidInput(f"it declares its CRS after its features: give --crs {late!r}")
    elif not found and top and keys == ("features",) and members.get("features", 0) is not None:
        yield (DROPPED if DROPPED in members.values() else members), None
    elif not found:
        problem = "has no array of records under {example}: check the schema"
        context.refuse_if_guessed("it " + problem.format(example=repr(keys[0])))
        context.notes.warn("a file " + problem, members.get(keys[0], 0) is not None, keys[0])
    elif not top and sum(isinstance(v, list) and dict in map(type, v) for v in members.values()):
        context.notes.warn(
            "only the records under {example} were read, and arrays beside it hold others: if the "
            "keys name people or trips, export one array with those names in a column",
            example=keys[0],
        )


def arrays(stream: JsonStream, *keys: str) -> Iterator[tuple[tuple[str, ...], list[object]]]:
    """Yield the path of keys to each array in the next JSON object, with the array's first items.

    `keys` is the path to that object itself, and starts each path that is yielded.
    """
    for key in stream.object_keys():
        if stream.peek() == "{" and key not in _OF_A_FEATURE and len(keys) < _MAX_KEYS:
            yield from arrays(stream, *keys, key)
        elif stream.peek() == "[":
            items = stream.array()
            yield (*keys, key), list(islice(items, 20 if key == "features" else 500))
            deque(items, maxlen=0)
        else:
            stream.value()


def as_feature(record: Record, crs: object = None) -> GeoFeature:
    """Split a JSON record into its properties and its geometry, if it has one.

    `crs` is that of the enclosing collection, and applies unless the record declares its own.
    """
    kind = str(record.get("type")).lower()
    if kind == "featurecollection":
        raise InvalidInput('its FeatureCollection has no array "features": export it again')
    if "temporalGeometry" in record:
        geometry = record["temporalGeometry"]
    elif isinstance(record.get("geometry", 0), dict | None) or kind == "feature":
        geometry = record.get("geometry")
    elif "geometries" in record or ("coordinates" in record and "type" in record):
        geometry = record
    else:
        return GeoFeature(record, None)
    properties = _properties(record)
    found = shape_of(geometry, properties)
    if crs := (geometry and geometry.get("crs")) or record.get("crs") or crs:
        found = found._replace(crs=crs_text(crs))
    return GeoFeature(properties, found)


def _properties(record: Record) -> Record:
    """Return a feature's properties and id, or the other members of a row with a geometry."""
    given = record.get("properties")
    if not isinstance(given, dict):
        return {k: v for k, v in record.items() if k not in ("type", "geometry", "coordinates")}
    return {"id": record["id"], **given} if "id" in record else given
