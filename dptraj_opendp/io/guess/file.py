"""From the start of a file, or of a table, to a schema for it. This looks at the data."""

from __future__ import annotations

import re
from typing import Final

import attrs

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.text import whole_lines
from dptraj_opendp.io import gdal
from dptraj_opendp.io.context import SAMPLE_ROWS, Context
from dptraj_opendp.io.guess.detection import detect_format, is_sequence
from dptraj_opendp.io.guess.dialect import guess_dialect
from dptraj_opendp.io.guess.opening import Previewed
from dptraj_opendp.io.guess.table import guess_features, guess_table, holds_places
from dptraj_opendp.io.options import ReadOptions, declined
from dptraj_opendp.io.parse.nested import features, geojson, json_lines
from dptraj_opendp.io.parse.nested.json_stream import JsonStream
from dptraj_opendp.io.parse.text import delimited, workbook
from dptraj_opendp.io.parse.typed import ogr, parquet
from dptraj_opendp.io.report import Notes
from dptraj_opendp.io.schema.value import OWN_ENCODING, WITHOUT_COLUMNS, Format, Schema
from dptraj_opendp.io.text import marked_encoding, text_blocks

_PREVIEWS: Final = {
    "csv": delimited.preview,
    "xlsx": delimited.preview,
    "jsonl": json_lines.preview,
    "parquet": parquet.preview,
    **dict.fromkeys(gdal.FORMATS, ogr.preview),
}
NOT_TEXT: Final = ("parquet", "xlsx", *gdal.FORMATS)
_VALUE: Final = re.compile(rb"\.\d+|(?!\d{9})\w+(?:-\w+)*")
_KEY: Final = re.compile(rb'"[^"]*"\s*:|"(?:Multi)?(?:Point|LineString)"|<\w+|name="[^"]*"')


def from_options(options: ReadOptions) -> Schema:
    """What the options say of any format, as the schema of a table in memory."""
    given = {name: getattr(options, name, None) for name in attrs.fields_dict(Schema)}
    shared = {name: value for name, value in given.items() if value is not None}
    for name in ("format", "encoding", "delimiter", "header", "skip_rows"):
        shared.pop(name, None)  # These are settled for each file.
    flags = {name: bool(shared.get(name)) for name in ("join_rows", "planar", "swap_axes")}
    shared |= flags | {"crs": options.crs and str(options.crs)}
    return Schema(
        format="table", lenient=True, point_times=not declined(options.time_column), **shared
    )


class Guesser:
    """Guesses the schema of each file of an input. Small files that look alike share one guess."""

    def __init__(self, options: ReadOptions, notes: Notes) -> None:
        self._options, self._notes = options, notes
        self._known: dict[object, Schema] = {}

    def schema_of(self, source: Source) -> Schema | None:
        """The file's schema, or None if it is empty. The file can still be read from its start."""
        if (format := detect_format(source, self._options)) is None:
            return None
        marked = None if format in NOT_TEXT else marked_encoding(source.head)
        look = (
            source.is_small and format not in NOT_TEXT and (format, marked, _look(source, format))
        )
        if (schema := self._known.get(look)) is None:
            schema = _guess(source, format, marked, self._options, self._notes)
            if look and not schema.skip_rows and (marked is None or format in WITHOUT_COLUMNS):
                self._known[look] = schema
        if isinstance(source, Previewed):
            source.previewing = False
        return schema


def _look(source: Source, format: Format) -> object:
    """What guesses go by, without the values: a header and the form of a row, or else the keys."""
    if format in WITHOUT_COLUMNS:
        return None
    if format != "csv":
        lines = source.head.strip().count(b"\n")
        return (
            source.place.suffix,
            source.head[:1],
            min(lines, 1),
            frozenset(_KEY.findall(source.head)),
        )
    first, second, *_ = (*source.head.splitlines(), b"", b"")
    forms = [re.sub(rb"\d", b"0", _VALUE.sub(b"_", line)) for line in (first, second)]
    return forms[0] if re.search(rb"\d\.\d", first) else first, forms[1]


def _guess(
    source: Source, format: Format, marked: str | None, options: ReadOptions, notes: Notes
) -> Schema:
    encoding = None if format in NOT_TEXT else options.encoding
    if encoding is None and marked is not None:
        notes.guess(f"the text is {marked}", "--encoding")
        encoding = None if format in OWN_ENCODING else marked
    schema = attrs.evolve(from_options(options), format=format, encoding=encoding)
    if format in WITHOUT_COLUMNS:
        return _without_columns(schema, options)
    if format == "geojson" and not is_sequence(source, options):
        schema = _as_document(source, attrs.evolve(schema, line_breaks=True), options, notes)
    if format in ("geojson", "kml"):
        first = next(geojson.batches(source, Context(schema), SAMPLE_ROWS))
        return guess_features(first, schema, options, notes)
    if format == "xlsx":
        source, sheet = workbook.as_csv(source, Context(schema))
        schema = attrs.evolve(schema, layer=sheet)
        options = attrs.evolve(options, delimiter=",")
    if format in ("csv", "xlsx"):
        schema = guess_dialect(whole_lines(source, Context(schema)), schema, options, notes)
    return guess_table(_PREVIEWS[format](source, Context(schema)), schema, options, notes)


def _as_document(source: Source, schema: Schema, options: ReadOptions, notes: Notes) -> Schema:
    """`schema` with the keys of the first array that holds places, if the text is an object."""
    context = Context(schema)
    stream = JsonStream(text_blocks(source, context), context)
    for keys, items in features.arrays(stream) if stream.peek() == "{" else ():
        if keys == schema.records:
            break
        if keys != ("geometries",) and items and holds_places(items, options):
            notes.guess(f"the records are under {'.'.join(keys)!r}", "--schema")
            return attrs.evolve(schema, records=keys)
    return schema


def _without_columns(schema: Schema, options: ReadOptions) -> Schema:
    if not declined(options.user_column) and options.user_from is None:
        if schema.format == "plt":
            return attrs.evolve(schema, user_from="folder")
        if options.user_column is not None:
            raise InvalidInput(
                f"a {schema.format} file has no user column: give --user-from file or "
                "--user-from folder"
            )
    return schema
