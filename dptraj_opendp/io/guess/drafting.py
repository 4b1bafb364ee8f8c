"""Draft one schema for a whole input, from the guesses for each of its files."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Mapping
from itertools import islice
from typing import Any

import attrs

from dptraj_opendp._atomic import StrPath
from dptraj_opendp._reading_options import GeometryFormat
from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Inputs
from dptraj_opendp.io.guess.file import NOT_TEXT
from dptraj_opendp.io.input_reader import InputReader
from dptraj_opendp.io.options import DEFAULT_OPTIONS, ReadOptions
from dptraj_opendp.io.reading import read
from dptraj_opendp.io.report import Report
from dptraj_opendp.io.schema.value import OWN_ENCODING, Schema


def guess_schema(data: object, options: ReadOptions = DEFAULT_OPTIONS) -> Schema:
    """Draft a schema by reading all of an input. That is not private: review it before its use.

    Args:
        data: Give what `read` or `from_table` takes. A public sample of the same export is best.
        options: These say whatever should not be guessed.

    Returns:
        A schema that fits every file of the input is returned.

    Raises:
        InvalidArgument: `data` is neither paths nor a table.
        InvalidInput: The input cannot be read, or its files need different schemas.
    """
    return _draft(data, options, None)[0]


def save_draft(
    inputs: Inputs, options: ReadOptions, box: Box | None, path: StrPath
) -> tuple[ReadOptions, Report]:
    """Draft a schema and save it. Return the options that read under it, and a report.

    The report is of the input as read under the schema, with the guesses that led to the schema.
    """
    schema, guessed = _draft(inputs, options, box)
    report = read(inputs, options := ReadOptions(schema=schema), box=box).report
    schema.save(path)
    warnings = dict.fromkeys((*guessed.warnings, *report.warnings))
    if report.points != guessed.points:
        warnings[f"the schema reads {report.points:,} points, of {guessed.points:,} without"] = None
    return options, attrs.evolve(report, guesses=guessed.guesses, warnings=tuple(warnings))


def _draft(data: object, options: ReadOptions, box: Box | None) -> tuple[Schema, Report]:
    """Read a whole input, and return one schema for it with the report of that reading."""
    reader = InputReader(options, box)
    paths = data if isinstance(data, str | os.PathLike | list | tuple) else None
    deque(reader.shards(reader.table(data) if paths is None else reader.files(paths)), maxlen=0)
    report, notes = reader.report(), reader.context.notes
    if options.schema is not None:
        return options.schema, report
    schema = _merged(reader.context.statistics.schemas or dict(islice(reader.schemas.items(), 1)))
    one_unit_a_file = (
        schema.format in ("gpx", "plt")
        or schema.user_from is not None
        or (schema.format != "dat" and schema.record == "point" and not schema.columns.trajectory)
        or 1 < notes.formats.total() >= (report.users or report.trajectories)
    )
    marked = schema.format in (*OWN_ENCODING, *NOT_TEXT, "table")
    schema = attrs.evolve(
        schema,
        file_is_record=paths is not None and one_unit_a_file,
        encoding=schema.encoding or (None if marked else "utf-8"),
        line_breaks=notes.line_breaks if schema.format in ("csv", "xlsx") else schema.line_breaks,
        date_order=schema.date_order or reader.context.dates.order,
        lenient=False,
        geometry_format=_geometry_format(schema, notes.geometry_formats),
    )
    return schema.checked(), report


def _geometry_format(schema: Schema, seen: set[str]) -> GeometryFormat | None:
    """Return the `geometry_format` for a drafted schema, given the forms `seen` in the input.

    It is `"pairs"` or `"wkb"` if all geometries had that form and the trusted readers in `ingest`
    decode it in the schema's file format. Otherwise it is None.
    """
    trusted = schema.record == "line" and schema.format in ("csv", "jsonl", "parquet")
    if seen == {"pairs"} and trusted:
        return "pairs"
    return "wkb" if seen == {"wkb"} and schema.format == "parquet" else None


def _merged(schemas: Mapping[Schema, str]) -> Schema:
    """Merge the schemas that were guessed for an input's files, or refuse them if they differ.

    `schemas` maps each to the name of a file, for the message. In `time_unit`, `spare_fields` and
    `line_breaks`, the default gives way to another value.
    """
    fields: dict[str, Any] = {}
    for field in attrs.fields(Schema):
        said = {getattr(schema, field.name): name for schema, name in schemas.items()}
        if len(said) > 1 and field.name in ("time_unit", "spare_fields", "line_breaks"):
            said.pop(field.default, None)
        if len(said) > 1:
            first, second, *_ = said.values()
            raise InvalidInput(
                f"{first} and {second} differ in their {field.name}, and a schema describes one "
                "kind of file: join them with `dptraj inspect INPUT... --convert clean.parquet`"
            )
        fields[field.name] = next(iter(said))
    return Schema(**fields)
