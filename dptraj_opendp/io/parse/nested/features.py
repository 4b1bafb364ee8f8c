"""The records of a JSON document or of a sequence of features, each with its shape."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Final, NamedTuple

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.text import whole_lines
from dptraj_opendp.io.context import Context
from dptraj_opendp.io.crs import spelled, to_degrees
from dptraj_opendp.io.decode.traces import Record, Trace, as_object, trace
from dptraj_opendp.io.parse.nested.json_lines import objects
from dptraj_opendp.io.parse.nested.json_stream import DROPPED, JsonStream
from dptraj_opendp.io.report import MALFORMED
from dptraj_opendp.io.text import split_lines, text_blocks

_OF_A_FEATURE: Final = ("properties", "geometry", "temporalGeometry")
_MAX_KEYS: Final = 5


class Feature(NamedTuple):
    """A record's properties, and its shape, or None if it is a plain row."""

    properties: Record
    trace: Trace | None


def features(source: Source, context: Context) -> Iterator[Feature]:
    """Each record that is a feature, a bare geometry or a row."""
    records: Iterator[tuple[object, object]]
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


def _records(stream: JsonStream, context: Context) -> Iterator[tuple[object, object]]:
    """The items of an array, or else each value in the text, with any CRS declared around them."""
    while mark := stream.peek():
        if mark == "[":
            yield from ((stream.value(), None) for _ in stream.items("[]"))
        else:
            yield from _under(context.schema.records, stream, context, top=True)


def _under(
    keys: tuple[str, ...], stream: JsonStream, context: Context, *, top: bool = False
) -> Iterator[tuple[object, object]]:
    """The items under these keys of the object that is next. Without any, it is itself a record."""
    members: Record = {}
    found, crs = False, None
    for _ in stream.items("{}"):
        key = str(stream.value())
        stream.expect(":")
        if key != keys[0] or stream.peek() != "[{"[len(keys) > 1]:
            members[key] = stream.value()
            continue
        found, crs = True, members.get("crs") or None
        if crs is not None and not context.schema.planar:
            to_degrees(spelled(crs))
        if keys[1:]:
            yield from _under(keys[1:], stream, context)
        else:
            yield from ((stream.value(), crs) for _ in stream.items("[]"))
    if found and not crs and members.get("crs") and not context.schema.planar:
        late, given = spelled(members["crs"]), context.schema.crs
        if late != (given and spelled(given)) and to_degrees(late) is not None:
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


def arrays(
    stream: JsonStream, keys: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], list[object]]]:
    """Each array in the object that is next, as the keys that lead to it and its first items."""
    for _ in stream.items("{}"):
        key = str(stream.value())
        stream.expect(":")
        if stream.peek() == "{" and key not in _OF_A_FEATURE and len(keys) < _MAX_KEYS:
            yield from arrays(stream, (*keys, key))
        elif stream.peek() == "[":
            items = (stream.value() for _ in stream.items("[]"))
            yield (*keys, key), list(islice(items, 20 if key == "features" else 500))
            deque(items, 0)
        else:
            stream.value()


def as_feature(record: Record, crs: object = None) -> Feature:
    """The record's properties and shape. `crs` is the one that is declared around it."""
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
        return Feature(record, None)
    properties = _properties(record)
    found = trace(geometry, properties)
    if crs := (geometry and geometry.get("crs")) or record.get("crs") or crs:
        found = found._replace(crs=spelled(crs))
    return Feature(properties, found)


def _properties(record: Record) -> Record:
    """A feature's properties and its id, or the other members of a row that has a geometry."""
    given = record.get("properties")
    if not isinstance(given, dict):
        return {k: v for k, v in record.items() if k not in ("type", "geometry", "coordinates")}
    return {"id": record["id"], **given} if "id" in record else given
