"""Write synthetic trajectories, whole or not at all, in the format that the file's name gives."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import BinaryIO, Final

import polars as pl

from dptraj_opendp._atomic import StrPath, check_writable, replacing
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.ingest.files import Inputs, first_line
from dptraj_opendp.io.crs import GEO_EXTRA
from dptraj_opendp.io.guess.opening import input_files
from dptraj_opendp.io.writers import formats, layers
from dptraj_opendp.io.writers.lines import as_layer

_WRITERS: Final[dict[str, Callable[[Iterable[pl.DataFrame], BinaryIO], None]]] = {
    ".csv": formats.write_csv,
    ".parquet": formats.write_parquet,
    ".geojson": formats.write_geojson,
    ".gpx": formats.write_gpx,
    ".dat": formats.write_dat,
}
_LAYERS: Final = {
    ".geoparquet": (layers.write_geoparquet, ("pyarrow.parquet",)),
    ".gpkg": (layers.write_geopackage, ("pyarrow", "pyogrio")),
}
"""The writers of lines for a GIS, and the libraries that each needs."""


def _suffix(path: StrPath, planar: bool) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (known := [*_WRITERS, *_LAYERS]):
        raise InvalidArgument(
            f"cannot tell the format of {path}: end its name with one of {', '.join(known)}"
        )
    if planar and suffix in (".geojson", ".gpx"):
        raise InvalidArgument(
            f"cannot write planar coordinates to {path}, whose format holds degrees: "
            "write .csv, .parquet, .dat, .geoparquet or .gpkg"
        )
    for library in _LAYERS[suffix][1] if suffix in _LAYERS else ():
        try:
            importlib.import_module(library)
        except ImportError:
            raise InvalidArgument(
                f"cannot write {path} without {library.partition('.')[0]}: "
                f"{GEO_EXTRA}, or write .geojson or .parquet"
            ) from None
    return suffix


def check_output(path: StrPath, inputs: Inputs = (), *, planar: bool = False) -> None:
    """Refuse a format that is unknown or not installed, an unwritable place, or an input."""
    if (isinstance(inputs, str | os.PathLike) or len(inputs)) and Path(path).exists():
        for file in input_files(inputs):
            if file.samefile(path):
                raise InvalidArgument(f"the output {path} is the input {file}: write elsewhere")
    _suffix(path, planar)
    check_writable(path)


def write(
    batches: Iterable[pl.DataFrame],
    path: StrPath,
    *,
    planar: bool = False,
    metadata: Mapping[str, str] | None = None,
) -> None:
    """Write batches of whole trajectories, with `trajectory_id`, `step`, `lon` and `lat`.

    A `timestamp` column goes into every format but `.dat`. There must be at least one batch, which
    may be empty. Parquet, GeoParquet and GeoPackage files also get any `metadata`.
    """
    suffix = _suffix(path, planar)
    with replacing(path) as temporary, temporary.open("wb") as file:
        try:
            if suffix in _LAYERS:
                _LAYERS[suffix][0](
                    as_layer(batches, planar=planar)._replace(metadata=metadata), file
                )
            elif suffix == ".parquet":
                formats.write_parquet(batches, file, metadata)
            else:
                _WRITERS[suffix](batches, file)
        except pl.exceptions.ComputeError as error:
            # polars reports a full disk in the midst of a Parquet file in this way.
            if "os error" not in str(error):
                raise
            raise OSError(first_line(error)) from None
