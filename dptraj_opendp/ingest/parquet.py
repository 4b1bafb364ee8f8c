"""Read Parquet files. Their columns have types, and their strings are taken as bytes."""

from __future__ import annotations

import io
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePath
from typing import IO, Final
from urllib.parse import unquote

import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source, first_line
from dptraj_opendp.ingest.jobs import Context, Job
from dptraj_opendp.ingest.rows import RowDecoder, check_columns

BATCH_ROWS: Final = 2**19
"""This many Parquet rows are decoded at a time, or a 64th as many if each is a whole line."""

_ERRORS: Final = (
    pl.exceptions.PolarsError,
    pl.exceptions.PanicException,
    ValueError,
    AttributeError,
)
"""Reading a damaged Parquet file or its metadata may raise any of these."""


def read(source: Source, context: Context) -> Iterator[Job]:
    """Yield a job for each slice of a Parquet file's rows, which decodes the slice into points."""
    decoder, used = RowDecoder(context, typed=True), context.schema.columns.used
    geometry = context.schema.columns.geometry
    with whole_file():
        names = list(pl.read_parquet_schema(source.file()))
        folders = partitions(source.place, names)
        check_columns(used, [*names, *folders])
        if geometry is not None and not (context.schema.planar or in_degrees(source, geometry)):
            raise InvalidInput("its CRS is not WGS 84: remove the schema's geometry_format")
        rows = BATCH_ROWS // 64 + 1 if geometry and context.schema.record == "line" else BATCH_ROWS
        for batch in slices(source, [name for name in used if name in names], rows):
            batch = batch.with_columns(folders[name] for name in used if name in folders)
            yield Job(lambda batches, _: decoder.parse(batches[0]), batch, None)


@contextmanager
def whole_file() -> Iterator[None]:
    """Raise the block's failure to decode a Parquet footer or page as `InvalidInput`."""
    try:
        yield
    except _ERRORS as error:
        problem = f"it is not a whole Parquet file ({first_line(error)}): copy or export it again"
        raise error if isinstance(error, InvalidInput) else InvalidInput(problem) from None


def in_degrees(source: Source, column: str) -> bool:
    """Return whether the file's GeoParquet metadata, if any, leaves this column in WGS 84."""
    geo = json.loads(pl.read_parquet_metadata(source.file()).get("geo", "{}"))
    crs = geo.get("columns", {}).get(column, {}).get("crs")
    return not crs or (isinstance(crs, dict) and crs.get("id", {}).get("code") in (4326, "CRS84"))


def partitions(place: PurePath, stored: list[str]) -> dict[str, pl.Expr]:
    """Return a constant column for each Hive partition folder, `key=value`, in the path `place`.

    A key that is among the columns `stored` in the file itself is left out.
    """
    parts = (part.encode(errors="backslashreplace").split(b"=", 1) for part in place.parts[:-1])
    pairs = ([unquote(p, errors="backslashreplace") for p in pair] for pair in parts if pair[1:])
    values = {key: None if text == "__HIVE_DEFAULT_PARTITION__" else text for key, text in pairs}
    return {k: pl.lit(v, pl.String).alias(k) for k, v in values.items() if k not in stored}


def slices(source: Source, names: list[str], rows: int) -> Iterator[pl.DataFrame]:
    """Yield the columns `names` of a Parquet file, in one or more tables of at most `rows` rows.

    In strings, a byte that is not UTF-8 becomes a backslash escape.
    """
    table, retyped = pl.scan_parquet(source.file()), None
    types = {c.name: _plain(c).dtype for c in pl.DataFrame(schema=table.collect_schema())}
    wanted = {name: pl.nth(list(types).index(name)) for name in names}
    texts = [column for name, column in wanted.items() if types[name] == pl.String]
    others = table.select(column for name, column in wanted.items() if types[name] != pl.String)
    with ExitStack() as stack:
        for start in range(0, max(table.select(pl.len()).collect().item(), 1), rows):
            try:
                batch = table.select(wanted.values()).slice(start, rows).collect()
            except _ERRORS:
                # polars refuses a string that is not UTF-8, so read the strings as bytes.
                if retyped is None:
                    copy = stack.enter_context(tempfile.TemporaryFile())
                    retyped = pl.scan_parquet(_as_binary(source.file(), types, copy)).select(texts)
                strings, rest = (part.slice(start, rows).collect() for part in (retyped, others))
                batch = pl.DataFrame([*map(_escaped, strings), *rest])[names]
            yield pl.DataFrame([_plain(column) for column in batch])


def _plain(column: pl.Series) -> pl.Series:
    """Return a column without any extension type, and with categories as plain strings.

    Text then has one type, however it was read.
    """
    column = column.ext.storage() if isinstance(column.dtype, pl.BaseExtension) else column
    return column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Enum) else column


def _escaped(column: pl.Series) -> pl.Series:
    """Decode a binary column as UTF-8, with a backslash escape for each byte that is invalid."""
    cells = [None if cell is None else cell.decode(errors="backslashreplace") for cell in column]
    return pl.Series(column.name, cells, pl.String)


def _as_binary(file: IO[bytes], types: dict[str, pl.DataType], copy: IO[bytes]) -> IO[bytes]:
    """Return a copy of the file whose footer says that its strings are binary.

    polars has no option for that, but it follows the metadata `ARROW:schema`. The footer is a
    Thrift struct, so that key is added as a last field 5, before the byte that ends the struct.
    """
    binary = {name: pl.Binary if kind == pl.String else kind for name, kind in types.items()}
    pl.DataFrame(schema=binary).write_parquet(empty := io.BytesIO())
    value = pl.read_parquet_metadata(empty.getvalue())["ARROW:schema"].encode()
    # Thrift writes a length as a varint: seven bits a byte, here always in five bytes.
    size = bytes(len(value) >> shift & 127 | 128 * (shift < 28) for shift in range(0, 35, 7))
    # In Thrift's compact protocol, this is field 5: a list of one struct of a key and a value.
    field = b"\x09\x0a\x1c\x18\x0cARROW:schema\x18" + size + value + b"\x00"
    shutil.copyfileobj(file, copy)
    # A Parquet file ends with its footer, the footer's length in four bytes, and "PAR1".
    copy.seek(-8, os.SEEK_END)
    length = int.from_bytes(copy.read(4), "little") + len(field)
    copy.seek(-9, os.SEEK_END)
    copy.write(field + b"\x00" + length.to_bytes(4, "little") + b"PAR1")
    copy.seek(0)
    return copy
