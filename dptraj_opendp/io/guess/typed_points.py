"""Tell from options, names and types alone whether Spark can read an input without the readers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Final

import attrs
import polars as pl

from dptraj_opendp.ingest.layout import Columns
from dptraj_opendp.io.guess.columns import recognise_columns
from dptraj_opendp.io.guess.vocabulary import GEOMETRIES, may_be_semicircles, plain, scale
from dptraj_opendp.io.options import DEFAULT_OPTIONS, ReadOptions
from dptraj_opendp.io.schema.value import Schema
from dptraj_opendp.spark.parquet import ROLES, NeedsReaders

_OPTIONS: Final = {"planar", "swap_axes", "same_ids", "format", *(f"{r}_column" for r in ROLES)}
"""Spark can apply these fields of `ReadOptions` when it reads Parquet by itself."""


def check_typed_points(inputs: Sequence[str], options: ReadOptions) -> None:
    """Raise `NeedsReaders` unless Spark can read the input without this library's parsers.

    The input must be one Parquet table, with no option or schema that asks for a conversion.
    """
    if len(inputs) > 1:
        raise NeedsReaders("there are several inputs")
    if options.schema is not None:
        return _check_schema(options.schema)
    if options.format != "parquet" and not re.search(r"\.parquet/*$", inputs[0], re.I):
        raise NeedsReaders("this is neither named *.parquet nor given with --format parquet")
    for name in attrs.fields_dict(ReadOptions).keys() - _OPTIONS:
        if getattr(options, name) != getattr(DEFAULT_OPTIONS, name):
            raise NeedsReaders(f"it cannot apply --{name.replace('_', '-')}")


def column_roles(types: dict[str, pl.DataType], options: ReadOptions) -> dict[str, str]:
    """Return the Parquet column for each role, such as `lon` or `time`, for Spark to read.

    `types` maps each column to its type. `NeedsReaders` is raised if a needed column is missing, or
    if Spark cannot use one as it is stored, such as times in text.
    """
    found = _guessed_columns(types, options) if options.schema is None else options.schema.columns
    names = {role: name for role, name in attrs.asdict(found).items() if name is not None}
    if found.date is not None:
        raise NeedsReaders("the date has a column of its own")
    if not {"trajectory", "lon", "lat"} <= names.keys():
        raise NeedsReaders("this has no column for one of the trajectory, longitude and latitude")
    if others := [role for role in names if role not in ROLES]:
        raise NeedsReaders(f"it cannot apply the {others[0]} column {names[others[0]]!r}")
    for role, name in names.items():
        if (kind := types.get(name)) is None:
            raise NeedsReaders(f"this has no column {name!r}")
        is_id = kind.is_integer() or kind == pl.String
        usable = {"trajectory": is_id, "user": is_id, "step": kind.is_integer()}
        if not usable.get(role, kind.is_temporal() if role == "time" else kind.is_numeric()):
            raise NeedsReaders(f"the {role} column {name!r} has a type that needs parsing")
    return names


def _check_schema(schema: Schema) -> None:
    """Raise `NeedsReaders` unless a schema describes Parquet points that Spark can use as stored.

    The fields that say how to parse text are ignored, since typed columns need no parsing.
    """
    if (schema.format, schema.record) != ("parquet", "point"):
        raise NeedsReaders(f"the schema is for {schema.record}s in {schema.format}")
    if schema.user_from is not None:
        raise NeedsReaders("it cannot apply the schema's user_from")
    if schema.crs is not None or schema.scale != 1:
        raise NeedsReaders("it cannot apply the schema's crs or scale")
    if schema.file_is_record:
        raise NeedsReaders("it cannot drop a broken file, as the schema's file_is_record asks")


def _guessed_columns(types: dict[str, pl.DataType], options: ReadOptions) -> Columns:
    """Guess the role of each Parquet column from names and types alone, for Spark.

    `NeedsReaders` is raised where a look at the values could lead to another guess.
    """
    found = recognise_columns(list(types), options)
    if str(found.trajectory).lower() == "id" and options.trajectory_column is None:
        raise NeedsReaders(f"{found.trajectory!r} may only number the rows (--trajectory-column)")
    lon = found.lon or ""
    if scale(lon) != 1 or (may_be_semicircles(lon) and types[lon].is_integer()):
        raise NeedsReaders(f"{lon!r} is not in degrees")
    if options.lon_column is None and any(plain(name) in GEOMETRIES for name in types):
        raise NeedsReaders("a geometry may hold the points (--lon-column and --lat-column)")
    others = (kind for name, kind in types.items() if name not in found.used)
    if not (found.time or options.time_column or all(kind.is_numeric() for kind in others)):
        raise NeedsReaders("a column under another name may hold the times (--time-column)")
    return found
