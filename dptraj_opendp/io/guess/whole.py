"""One schema for a whole input, from the guesses for each of its files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import attrs

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.guess.file import NOT_TEXT
from dptraj_opendp.io.options import DEFAULT_OPTIONS, ReadOptions
from dptraj_opendp.io.report import Report
from dptraj_opendp.io.schema.value import OWN_ENCODING, GeometryFormat, Schema
from dptraj_opendp.io.walk import Walk


def guess_schema(data: object, options: ReadOptions = DEFAULT_OPTIONS) -> Schema:
    """Draft a schema by reading all of `data`. That is not private: review it before its use.

    Args:
        data: What `read` or `from_table` takes. A public sample of the same export is best.
        options: Whatever should not be guessed.
    """
    return draft(data, options)[0]


def draft(data: Any, options: ReadOptions) -> tuple[Schema, Report]:
    """The schema, and the report of the reading that it was guessed from."""
    walk = Walk(options)
    is_files = isinstance(data, str | os.PathLike | list | tuple)
    tasks = walk.files(data) if is_files else walk.table(data)
    for _ in walk.shards(tasks):
        pass
    report = walk.report()
    if options.schema is not None:
        return options.schema, report
    schema = _merged(walk.context.statistics.schemas or walk.first_schema)
    files = sum(report.formats.values())
    owns_file = (
        schema.format in ("gpx", "plt")
        or schema.user_from is not None
        or (schema.format != "dat" and schema.record == "point" and not schema.columns.trajectory)
        or 1 < files >= (report.users or report.trajectories)
    )
    marked = schema.format in (*OWN_ENCODING, *NOT_TEXT, "table")
    schema = attrs.evolve(
        schema,
        file_is_record=is_files and owns_file,
        encoding=schema.encoding or (None if marked else "utf-8"),
        line_breaks=walk.context.notes.line_breaks
        if schema.format in ("csv", "xlsx")
        else schema.line_breaks,
        date_order=schema.date_order or walk.context.calendar.order,
        lenient=False,
        geometry_format=_geometry_format(schema, walk.context.notes.geometry_formats),
    )
    return schema.checked(), report


def _geometry_format(schema: Schema, seen: set[str]) -> GeometryFormat | None:
    """Return the one plain form that all geometries had, if the trusted readers know it here."""
    if (
        seen == {"pairs"}
        and schema.record == "line"
        and schema.format in ("csv", "jsonl", "parquet")
    ):
        return "pairs"
    return "wkb" if seen == {"wkb"} and schema.format == "parquet" else None


def _merged(schemas: Mapping[Schema, str]) -> Schema:
    """The schema that fits all these files. One that leaves a field unset has no say in it."""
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
