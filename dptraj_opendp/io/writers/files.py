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
from dptraj_opendp.io.extras import GEO_EXTRA, if_missing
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
"""This maps the suffix of each output format that needs no optional library to its writer."""
_LAYERS: Final = {
    ".geoparquet": (layers.write_geoparquet, ("pyarrow.parquet",)),
    ".gpkg": (layers.write_geopackage, ("pyarrow", "pyogrio")),
}
"""This maps the suffix of each GIS format to its writer and the libraries that it needs."""


def _suffix(path: StrPath, planar: bool) -> str:
    """Return the lower-case suffix of an output's path, if that format can be written.

    `InvalidArgument` is raised if the format is unknown, needs a library that is not installed, or
    cannot hold `planar` coordinates.
    """
    suffix, known = Path(path).suffix.lower(), ", ".join([*_WRITERS, *_LAYERS])
    if suffix not in _WRITERS | _LAYERS:
        raise InvalidArgument(f"cannot tell the format of {path}: end its name with one of {known}")
    if planar and suffix in (".geojson", ".gpx"):
        raise InvalidArgument(
            f"cannot write planar coordinates to {path}, whose format holds degrees: "
            "write .csv, .parquet, .dat, .geoparquet or .gpkg"
        )
    for library in _LAYERS[suffix][1] if suffix in _LAYERS else ():
        problem = f"cannot write {path} without {library.partition('.')[0]}"
        with if_missing(InvalidArgument(f"{problem}: {GEO_EXTRA}, or write .geojson or .parquet")):
            importlib.import_module(library)
    return suffix


def check_output(path: StrPath, inputs: Inputs = (), *, planar: bool = False) -> None:
    """Check that `write` can use a path, so that no privacy budget is spent in vain.

    Args:
        path: The output is to go here, in the format that its suffix names.
        inputs: The output must not replace a file of these paths, globs and folders.
        planar: If true, the coordinates are not degrees, which rules out GeoJSON and GPX.

    Raises:
        InvalidArgument: The format is unknown or not installed, the place cannot be written to, or
            the path is one of the inputs.
        InvalidInput: The output exists, and an input that it might be cannot be found.
    """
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
    """Write synthetic trajectories to a file, whole or not at all.

    Args:
        batches: Each table holds whole trajectories, with the columns `trajectory_id`, `step`,
            `lon` and `lat`. A `timestamp` column goes into every format but `.dat`. There must be
            at least one table, which may be empty.
        path: Its suffix names the format: `.csv`, `.parquet`, `.geojson`, `.gpx`, `.dat`,
            `.geoparquet` or `.gpkg`.
        planar: If true, the coordinates are not degrees, which rules out GeoJSON and GPX.
        metadata: Parquet, GeoParquet and GeoPackage files carry these named texts.

    Raises:
        InvalidArgument: The format is unknown, not installed, or cannot hold these trips.
        DPTrajError: The file cannot be written, for example because the disk is full.
    """
    suffix = _suffix(path, planar)
    with replacing(path) as temporary, temporary.open("wb") as file:
        try:
            if suffix in _LAYERS:
                _LAYERS[suffix][0](as_layer(batches, planar, metadata), file)
            elif suffix == ".parquet":
                formats.write_parquet(batches, file, metadata)
            else:
                _WRITERS[suffix](batches, file)
        except pl.exceptions.ComputeError as error:
            # polars reports a full disk in the midst of a Parquet file in this way.
            if "os error" not in str(error):
                raise
            raise OSError(first_line(error)) from None
