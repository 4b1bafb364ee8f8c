"""Guess a schema for each file from its first bytes. The guesses are not private."""

from __future__ import annotations

import re
from typing import Final

import attrs

from dptraj_opendp._reading_options import SETTINGS
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.text import whole_lines
from dptraj_opendp.io import gdal
from dptraj_opendp.io.context import SAMPLE_ROWS, ReadContext
from dptraj_opendp.io.guess.detection import detect_format, is_sequence
from dptraj_opendp.io.guess.dialect import guess_dialect
from dptraj_opendp.io.guess.opening import RewindableSource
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
"""This maps each tabular format to the function that reads a file's first rows for guessing."""
NOT_TEXT: Final = ("parquet", "xlsx", *gdal.FORMATS)
"""These file formats are binary, so no text encoding applies to them."""
_VALUE: Final = re.compile(rb"\.\d+|(?!\d{9})\w+(?:-\w+)*")
"""This matches a word, a number or its decimals, which are blanked to compare the form of rows."""
_DIGITS_ALIKE: Final = bytes.maketrans(b"123456789", b"0" * 9)
"""This translation table turns every digit into 0, so that rows of one form compare as equal."""
_KEY: Final = re.compile(rb'"[^"]*"\s*:|"(?:Multi)?(?:Point|LineString)"|<\w+|name="[^"]*"')
"""This matches what shows the structure of JSON or XML: keys, geometry types, tags and names."""


def from_options(options: ReadOptions) -> Schema:
    """Return a schema with those `ReadOptions` that apply to every format, as a start for guesses.

    Its format is `"table"`, and it names no columns yet.
    """
    per_file = {"format", "encoding", "delimiter", "header", "skip_rows"}
    given = {name: getattr(options, name, None) for name in SETTINGS.keys() - per_file}
    shared = {name: value for name, value in given.items() if value is not None}
    flags = {name: bool(shared.get(name)) for name in ("join_rows", "planar", "swap_axes")}
    shared |= flags | {"crs": options.crs and str(options.crs)}
    timed = not declined(options.time_column)
    return Schema(format="table", lenient=True, point_times=timed, **shared)


class SchemaGuesser:
    """This guesses the schema of each file of an input. Small, similar files share one guess."""

    def __init__(self, options: ReadOptions, notes: Notes) -> None:
        self._options, self._notes = options, notes
        self._known: dict[object, Schema] = {}

    def schema_of(self, source: Source) -> Schema | None:
        """Guess a file's schema, or return None if the file is empty.

        The file can afterwards still be read from its start, even if it is a pipe.
        """
        marked = marked_encoding(source.head)
        if (format := detect_format(source, self._options, marked)) is None:
            return None
        shareable = source.is_small and format not in NOT_TEXT
        key = (format, marked, _fingerprint(source, format)) if shareable else None
        if (schema := self._known.get(key)) is None:
            schema = _guess(source, format, marked, self._options, self._notes)
            if key and not schema.skip_rows and (marked is None or format in WITHOUT_COLUMNS):
                self._known[key] = schema
        if isinstance(source, RewindableSource):
            source.previewing = False
        return schema


def _fingerprint(source: Source, format: Format) -> object:
    """Return a value that is equal for small files which would get the same guess.

    For CSV it is the header and the form of the first row, and for JSON and XML the set of keys.
    """
    if format in WITHOUT_COLUMNS:
        return None
    if format != "csv":
        one_line, keys = b"\n" not in source.head.strip(), frozenset(_KEY.findall(source.head))
        return source.place.suffix, source.head[:1], one_line, keys
    first, second, *_ = (*source.head.translate(_DIGITS_ALIKE).splitlines(), b"", b"")
    heading = _VALUE.sub(b"_", first) if b"0.0" in first else source.head[: len(first)]
    return heading, _VALUE.sub(b"_", second)


def _guess(
    source: Source, format: Format, marked: str | None, options: ReadOptions, notes: Notes
) -> Schema:
    """Guess the schema of a file whose format is known, from its first records.

    `marked` is the encoding that a byte-order mark or the like shows, if any.
    """
    encoding = None if format in NOT_TEXT else options.encoding
    if encoding is None and marked is not None and format not in NOT_TEXT:
        notes.guess(f"the text is {marked}", "--encoding")
        encoding = None if format in OWN_ENCODING else marked
    schema = attrs.evolve(from_options(options), format=format, encoding=encoding)
    if format in WITHOUT_COLUMNS:
        return _without_columns(schema, options)
    if format == "geojson" and not is_sequence(source, options.encoding or marked):
        schema = _as_document(source, attrs.evolve(schema, line_breaks=True), options, notes)
    if format in ("geojson", "kml"):
        first = next(geojson.batches(source, ReadContext(schema), SAMPLE_ROWS))
        return guess_features(first, schema, options, notes)
    if format == "xlsx":
        source, sheet = workbook.as_csv(source, ReadContext(schema, notes))
        schema = attrs.evolve(schema, layer=sheet)
        options = attrs.evolve(options, delimiter=",")
    if format in ("csv", "xlsx"):
        schema = guess_dialect(whole_lines(source, ReadContext(schema)), schema, options, notes)
    return guess_table(_PREVIEWS[format](source, ReadContext(schema)), schema, options, notes)


def _as_document(source: Source, schema: Schema, options: ReadOptions, notes: Notes) -> Schema:
    """Return `schema` with the keys of the first array in a JSON object that holds positions."""
    context = ReadContext(schema)
    stream = JsonStream(text_blocks(source, context), context)
    for keys, items in features.arrays(stream) if stream.peek() == "{" else ():
        if keys == schema.records:
            break
        if keys != ("geometries",) and items and holds_places(items, options):
            notes.guess(f"the records are under {'.'.join(keys)!r}", "--schema")
            return attrs.evolve(schema, records=keys)
    return schema


def _without_columns(schema: Schema, options: ReadOptions) -> Schema:
    """Complete the schema of a GPX, `.plt` or `.dat` file, which has no columns.

    Unless the options say otherwise, the user of a Geolife `.plt` file is named by its folder.
    """
    if declined(options.user_column) or options.user_from is not None:
        return schema
    if schema.format != "plt" and options.user_column is not None:
        mend = "give --user-from file or --user-from folder"
        raise InvalidInput(f"a {schema.format} file has no user column: {mend}")
    return attrs.evolve(schema, user_from="folder" if schema.format == "plt" else None)
