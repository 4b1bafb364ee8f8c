"""Find the delimiter and the header of a text table, and whatever stands above them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import Final

import attrs

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.delimited import LINE, distinct, fields_of, shortened
from dptraj_opendp.io.guess.columns import NoCoordinates, names_coordinates
from dptraj_opendp.io.options import ReadOptions
from dptraj_opendp.io.report import Notes
from dptraj_opendp.io.schema.value import Schema

_DELIMITERS: Final = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
"""This maps each delimiter that is tried on a text table to its name in messages."""
_LINES: Final = 100
"""The delimiter and the header of a text table are guessed from at most this many lines."""
_ENOUGH: Final = 20
"""If this many lines at the top of a text table have no letter, no header is sought below them."""
_NUMBER: Final = re.compile(r"[-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?")
"""This matches a number with a decimal point or comma, and perhaps an exponent."""
_DATUM: Final = re.compile(
    r"\[\s*[\[{]|\{\s*\"|(?:MULTI)?(?:POINT|LINESTRING)\s*[ZM]*\s*\(|\d+[-/.]\d+[-/.]\d"
    r"|\(?-?\d+\.\d+[,;] ?-?\d+\.\d+\)?$"
)
"""This matches the start of a cell that holds JSON, WKT, a date or a pair of coordinates."""
_BARE_WKT: Final = re.compile(r"(?:MULTI)?LINESTRING[ ZM]*(?:\([^\t;|]*|EMPTY)")
"""This matches a line of text that is one WKT line without quotes, and nothing else."""
_LETTER: Final = re.compile(r"[^\W\d]")
"""This matches a letter of any alphabet, or an underscore."""

_DATE_TIME: Final = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"
"""This matches a time as the T-Drive data set writes it, such as `2008-02-02 15:36:08`."""
_LON, _LAT = r"(?P<lon>-?\d+(?:\.\d+)?)", r"-?\d+(?:\.\d+)?"
"""These match a longitude, which is captured as `lon`, and a latitude."""
_DATA_SETS: Final = {
    "Cabspotting": (["lat", "lon", "occupied", "time"], rf"{_LAT},{_LON},[01],\d{{10}}"),
    "T-Drive": (["taxi_id", "time", "lon", "lat"], rf"\d+,{_DATE_TIME},{_LON},{_LAT}"),
}
"""This maps well-known data sets without a header to their columns and the pattern of a row.

Both are from places whose longitude is beyond 90 degrees, so it cannot be taken for a latitude.
"""

Rows = list[list[str]]
"""This is the type of a text table's rows, each split into its cells."""


def guess_dialect(
    blocks: Iterable[bytes], schema: Schema, options: ReadOptions, notes: Notes
) -> Schema:
    """Return `schema` with the delimiter, header and skipped rows of the table in these blocks.

    Each block holds whole lines. Only the first hundred lines are looked at.
    """
    skipped, block = options.skip_rows or 0, b""
    for block in blocks:
        if options.skip_rows is not None or not block.isspace():
            break
        skipped += block.count(b"\n")
    start = len(block) - len(block.lstrip(b"\n")) if options.skip_rows is None else 0
    skipped, first = skipped + start, options.skip_rows or 0
    lines = [shortened(m[0]) for m in islice(LINE.finditer(block, start), first, first + _LINES)]
    if not any(line.strip() for line in lines):
        raise InvalidInput("there is no table where it should start: check --skip-rows")
    if not any(map(_LETTER.search, lines[:_ENOUGH])) and all(lines[:_ENOUGH]):
        lines = lines[:_ENOUGH]  # No title is so long without a letter.
    present = [d for d in _DELIMITERS if d == "," or any(d in line for line in lines)]
    if all(_BARE_WKT.fullmatch(line.strip()) for line in lines if line.strip()):
        present = ["\t"]  # Its spaces and commas separate no fields.
    delimiters = [options.delimiter] if options.delimiter else present
    if hint := re.fullmatch(r'"?sep=([!-~\t])"?', lines[0].strip(" ")):
        delimiters, lines, skipped = [options.delimiter or hint[1]], lines[1:] or [""], skipped + 1
    tables = {delimiter: [fields_of(line, delimiter) for line in lines] for delimiter in delimiters}
    found = None if options.header is False else _named_header(tables, options)
    delimiter, at = found or _first_full_row(tables)
    rows = tables[delimiter]
    if options.skip_rows is not None:
        at = next((number for number, row in enumerate(rows) if any(row)), 0)
    width = len(distinct(rows[at]))
    has_header = options.header
    if has_header is None:
        has_header = found is not None or not any(map(_is_datum, rows[at]))
        if not has_header:
            notes.guess("there is no header, so columns go by position", "--header")
    if options.delimiter is None and delimiter != "," and width > 1:
        name = _DELIMITERS.get(delimiter, repr(delimiter))
        notes.guess(f"fields are separated by {name}", "--delimiter")
    if titled := any(any(row) for row in rows[:at]):
        notes.guess(f"the table starts on line {skipped + at + 1}", "--skip-rows")
    # Rows may end with a delimiter that the header lacks, or the other way round.
    usual = _usual_width(rows[at + 1 :])[0]
    spare = usual - width if has_header and usual <= width + 1 and not any(rows[at][usual:]) else 0
    if row_names := has_header and _has_row_names(rows[at], rows[at + 1 :], lines[at + 1 :]):
        notes.guess("each row starts with a number that the header does not name", "--schema")
    return attrs.evolve(
        schema,
        delimiter=delimiter,
        skip_rows=skipped + at if titled or hint else first,
        header=has_header,
        names=() if has_header else tuple(_unnamed(rows[at:], options, notes)),
        spare_fields=spare if usual and not row_names else 0,
        row_names=row_names,
        line_breaks=True,
    )


def _has_row_names(header: list[str], rows: Rows, lines: list[str]) -> bool:
    """Return whether each row of a CSV starts with a row number that the header does not name.

    R writes such numbers. They must be quoted and distinct, or else count up from 1.
    """
    rows = [row for row in rows if any(row)]
    if any(len(row) != len(header) + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    numbers = [row[0] for row in rows]
    if all(re.match(r'"\d+"', line) for line in lines if line.strip()):
        return len(set(numbers)) == len(numbers)
    from_one = numbers == [str(n + 1) for n in range(len(rows))]
    return from_one and not header[0].lower().endswith("id")


def _is_datum(cell: str) -> bool:
    """Return whether a cell looks like a value (a number, date or geometry) and not a heading."""
    return bool(_NUMBER.fullmatch(cell) or _DATUM.match(cell))


def _usual_width(rows: Rows) -> tuple[int, int]:
    """Return the commonest number of cells in a row, and how many rows have that many."""
    widths = Counter(len(row) for row in rows if any(row))
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def _named_header(tables: dict[str, Rows], options: ReadOptions) -> tuple[str, int] | None:
    """Find the header of a text table by its names of coordinates, such as `lon` and `lat`.

    `tables` holds the same lines as split by each candidate delimiter. The result is the delimiter
    and the index of the header whose width best fits the rows below, or None if there is none.
    """
    best, found = -1.0, None
    for delimiter, rows in tables.items():
        for at, row in enumerate(rows):
            # Cut at the wrong delimiter, a cell of JSON leaves its keys with their quotes.
            words = [c for c in row if _LETTER.search(c) and not _is_datum(c) and '"' not in c]
            if words and names_coordinates(words, options):
                below = [other for other in rows[at + 1 :] if any(other)]
                fits = sum(len(other) - len(row) in (0, 1) for other in below)
                score = (fits + 0.5) / (len(below) + 1) + 0.01 * (delimiter != " ")
                score += 0.02 * (len(row) > 1) + 0.1 * any(map(_is_datum, next(iter(below), [])))
                if score > best:
                    best, found = score, (delimiter, at)
                if below and fits == len(below) and len(row) > 1:
                    break
        if best > 1:
            break
    return found


def _first_full_row(tables: dict[str, Rows]) -> tuple[str, int]:
    """Guess the delimiter and first row of a text table in which no header names coordinates.

    `tables` holds the same lines as split by each candidate delimiter. The one that gives the most
    rows of equal width is returned, with the index of the first row below any title.
    """

    def score(delimiter: str) -> tuple[bool, float]:
        """Return a sort key that is highest for the likeliest delimiter of a text table.

        It says whether rows get several cells, and then how many rows have the commonest width,
        weighted by the share of cells that look like numbers, dates or geometries.
        """
        width, count = _usual_width(tables[delimiter])
        last = next((row for row in reversed(tables[delimiter]) if len(row) == width), [])
        return width > 1, count * (0.5 + sum(map(_is_datum, last)) / max(width, 1))

    delimiter = max(tables, key=score)
    if not score(delimiter)[0] and "," in tables:
        delimiter = ","
    rows = tables[delimiter]
    width = _usual_width(rows)[0]
    full = [any(row) and (len(row) == width or sum(map(_is_datum, row)) > 1) for row in rows]
    first = full.index(True) if any(full) else 0
    # A title may be as wide as the table. The header is the last row of words before the values.
    values = next((at for at in range(first, len(rows)) if any(map(_is_datum, rows[at]))), first)
    words = (at for at in range(first, values) if 2 * sum(map(bool, rows[at])) > width)
    return delimiter, max(words, default=first)


def _unnamed(rows: Rows, options: ReadOptions, notes: Notes) -> list[str]:
    """Return names for the columns of a table without a header.

    They are those of a well-known data set if the rows look like it, and otherwise their positions.
    """
    width = max(_usual_width(rows)[0], 1)
    lines = [",".join(row) for row in rows if len(row) == width]
    given = {"lon": options.lon_column, "lat": options.lat_column}
    for title, (usual, pattern) in _DATA_SETS.items():
        matches = [match for line in lines if (match := re.fullmatch(pattern, line))]
        lons = [abs(lon) for match in matches if (lon := float(match["lon"]))]
        alike = len(matches) > 0.9 * len(lines) and sum(lon > 90 for lon in lons) >= len(lons) / 2
        agree = (str(v) in ("None", role, str(usual.index(role) + 1)) for role, v in given.items())
        if alike and all(agree):
            text = f"the columns are those of {title}: {', '.join(usual)}"
            notes.guess(text, "--lon-column and the like")
            return usual
    shaped = any(cell.startswith(("[", "LINE", "MULTI", "POINT")) for row in rows for cell in row)
    if options.geometry_column is None and None in given.values() and not shaped:
        raise NoCoordinates(
            f"no header names its {width} columns: give their positions, counted from 1, with "
            "--lon-column, --lat-column and, if it has them, --trajectory-column and --time-column"
        )
    return [f"column {position}" for position in range(1, width + 1)]
