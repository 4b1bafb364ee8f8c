"""Tell a file's format by what it holds, and by its name only where that is not enough."""

from __future__ import annotations

import re
from typing import Final

from dptraj_opendp._reading_options import Format
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source
from dptraj_opendp.io import gdal
from dptraj_opendp.io.findings import NOT_READ
from dptraj_opendp.io.options import ReadOptions

_FOREIGN: Final = {
    b"PK\x03\x04": "it is an archive inside another: unpack the outer one",
    b"\x1f\x8b": "it is compressed twice: unpack it once",
    b"\x28\xb5\x2f\xfd": "it is compressed with zstd: unpack it first",
    b"ARROW1": "it is an Arrow file: export it as Parquet",
}
"""This maps the magic bytes of formats that are not read, such as zstd, to their error messages."""
_BINARY: Final[dict[bytes, Format]] = {
    b"PAR1": "parquet",
    b"\xd0\xcf\x11\xe0": "xlsx",
    **{magic: format for format, (magic, _) in gdal.FORMATS.items()},
}
"""This maps the magic bytes at the start of a binary file to its format."""
_WORKBOOKS: Final = (".xlsx", ".xlsm", ".xlsb", ".ods")
"""A zip file with one of these suffixes is a spreadsheet, and not an archive of data files."""
_NMEA: Final = re.compile(r"(?m)^[$!](?:G[A-Z]{4}|AIVD[MO]),.*\*[0-9A-Fa-f]{2}\s*$")
"""This matches a sentence of NMEA 0183, as GPS and AIS receivers write them."""
_GEOJSON: Final = re.compile(
    r'"type"\s*:\s*"(?:Feature|FeatureCollection)"|"features"\s*:\s*\[|"geometry"\s*:\s*\{'
    r'|"temporalGeometry"|"geometries"\s*:\s*\[|\A\{\s*"type"\s*:\s*"(?:Multi)?(?:Point|LineString)"'
    r'|\A\{\s*"coordinates"',
    re.IGNORECASE,
)
"""This matches the keys that tell GeoJSON or moving features apart from plain JSON rows."""


def _opening(source: Source, encoding: str | None) -> str:
    """Return a file's first characters, without spaces, a code fence or a comment before them."""
    text = source.head.decode(encoding or "utf-8", "replace").lstrip("\ufeff")
    return re.sub(r"\A\s*(?:```\w*|//.*(?=\s*[{\[]))", "", text).lstrip()


def is_sequence(source: Source, encoding: str | None) -> bool:
    """Return whether a JSON file has a record on each line, and is not one document."""
    text = _opening(source, encoding)
    named = source.place.suffix.lower() in (".geojsonl", ".geojsons", ".jsonl", ".ndjson")
    start = r'\{[ \t]*"' if named else r"\{[^\n\r]*\}[ \t]*[\n\r]\s*\{"
    return bool(re.match(start, text)) and not re.search(r'"features"\s*:', text)


def detect_format(source: Source, options: ReadOptions, marked: str | None) -> Format | None:
    """Return a file's format, or None if the file is empty.

    `marked` is the encoding that its first bytes show, if any.

    Raises:
        InvalidInput: The file is in a format that is not read.
    """
    given, suffix = options.format, source.place.suffix.lower()
    if given in _BINARY.values():
        return given
    for magic, format in _BINARY.items():
        if given is None and source.head.startswith(magic):
            return format
    if source.head.startswith(b"PK\x03\x04") and (source.path or suffix in _WORKBOOKS):
        return "xlsx"  # Other archives have been opened.
    if source.head[8:12] == b".FIT":
        raise InvalidInput(NOT_READ["fit"])
    for magic, problem in _FOREIGN.items():
        if source.head.startswith(magic):
            raise InvalidInput(problem)
    text = _opening(source, options.encoding or marked)
    if not text and source.is_small:
        # This form has no header, so that is how it holds no trajectories.
        return "dat" if given == "dat" or suffix == ".dat" else None
    if given is not None:
        return given
    if suffix in (".parquet", ".geoparquet", ".pq"):
        return "parquet"
    if len(re.findall(r"[\x00-\x08\x0e-\x1a]", text[:1000])) > 30:
        raise InvalidInput("it is not text, nor a known format: export it as CSV or Parquet")
    if suffix == ".plt" or text.startswith("Geolife trajectory"):
        return "plt"
    if re.match(r"#\s*\d+\s*:?\s*>|#\s*\d+\s*:\s*(?:#|$)", text):
        return "dat"
    if _NMEA.search(text[:2000]):
        raise InvalidInput(NOT_READ["nmea"])
    root = re.match(r"(?:<[?!][^>]*>\s*)*<(?:\w+:)?(kml|TrainingCenterDatabase)\b", text)
    if root and root[1] != "kml":
        raise InvalidInput(NOT_READ["tcx"])
    if root or suffix == ".kml":
        return "kml"
    if suffix == ".gpx" or re.match(r"<(?:[?!]|[\w:]*gpx|html)", text):
        return "gpx"
    if re.match(r'\x1e?\{\s*(?:["}/\']|$)|\[\s*(?:[{\[\]]|$)', text) or "json" in suffix:
        one_a_line = re.match(r"\{[^\n\r]*\}[ \t]*(?:[\n\r]\s*\{|\s*$)", text)
        is_table = one_a_line and not _GEOJSON.search(text) and "geojson" not in suffix
        # One line with an array of objects is more likely a document than a table of one row.
        lone = not re.search(r"\}\s*[\n\r]\s*\{", text) and re.search(r"\[\s*\{", text)
        named = suffix in (".jsonl", ".ndjson")
        return "jsonl" if is_table and (named or not lone) else "geojson"
    return "csv"
