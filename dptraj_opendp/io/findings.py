"""Put into words what the trusted readers find, for the data's owner. None of it is private.

A trusted reader calls `context.tell(name, *details)`, and that calls the function of the same name
here. It counts what was dropped, adds a warning, or refuses a file whose schema was guessed.
"""

from __future__ import annotations

from pathlib import PurePath
from typing import TYPE_CHECKING, Final

import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest import files, text
from dptraj_opendp.ingest.json_lines import MAX_NESTING, is_too_deep
from dptraj_opendp.ingest.values import GROUPED, MISSING
from dptraj_opendp.io.report import EMPTY, MALFORMED, quoted

if TYPE_CHECKING:
    from dptraj_opendp.io.context import ReadContext

NOT_READ: Final = {
    kind: f"{kind.upper()} is not read: convert it to GPX, as with "
    f"`gpsbabel -i {name} -f FILE -o gpx -F FILE.gpx`"
    for kind, name in (("nmea", "nmea"), ("fit", "garmin_fit"), ("tcx", "gtrnctr"))
}
"""This maps the GPS formats NMEA, FIT and TCX, which are not read, to advice on converting them."""
TOO_DEEP: Final = f"it is nested deeper than the limit of {MAX_NESTING} levels: flatten it"
"""This is the error message for JSON or XML that is nested too deeply."""
NO_GEOMETRY: Final = rf"^[\[\]\s]*$|{MISSING}"
"""This matches text that stands for a missing or an empty geometry."""
_BESIDE_A_SHAPEFILE: Final = (".dbf", ".shx", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qmd")
"""These are the suffixes of a shapefile's sidecar files, which are skipped without a warning."""


def check_size(size: int, what: str, quotes: int = 0) -> None:
    """Raise `InvalidInput` if a record's `size` in bytes, or its number of `quotes`, is too large.

    The message calls the record `what`, such as "a JSON record".
    """
    mend = "split it, or look for a quote or a bracket that is never closed"
    if size > (limit := text.MAX_RECORD):
        raise InvalidInput(f"{what} is longer than the limit of {limit >> 20} MiB: {mend}")
    if quotes > (limit := text.MAX_QUOTES):
        raise InvalidInput(f"{what} has more than the limit of {limit:,} quotes: {mend}")


def refuse_if_mostly(
    bad: pl.Series, total: int, what: str, mend: str, context: ReadContext
) -> None:
    """Raise `InvalidInput` if the schema was guessed and most of a column's values are unreadable.

    `bad` holds the unreadable ones, out of `total`. A few are faults in the data, but a majority
    means that the guess is wrong. The message says that a value is not `what`, and advises `mend`.
    """
    if len(bad) > total / 2 and (len(bad) > 2 or len(bad) == total > 1):
        context.refuse_if_guessed(
            f"the column {quoted(bad.name)} holds {quoted(bad[-1])}, which is not {what}: {mend}"
        )


def passed_over(context: ReadContext, paths: list[PurePath], chosen: list[PurePath]) -> None:
    """Count the `paths` in a folder or an archive that are not among those `chosen` for reading.

    There is a warning if a skipped file is neither hidden nor of a known kind.
    """
    context.notes.drop("files that were passed over", len(paths) - len(chosen))
    for path in sorted(set(paths) - set(chosen)) if len(chosen) < len(paths) else ():
        name = files.unpacked(path).name.lower()
        known = files.DATA.fullmatch(name) or name.endswith(_BESIDE_A_SHAPEFILE)
        if not known and not any(map(files.HIDDEN.match, path.parts)):
            said = "files were passed over, such as {example}"
            why = NOT_READ.get(name.rpartition(".")[2])
            said = f"{said}. {why}" if why else f"other {said}"
            context.notes.warn("{count} " + said, example=path.name)


def broken_file(context: ReadContext, name: str, error: BaseException) -> None:
    """Report a file that could not be read to its end, and was dropped from its fault on.

    The input is not refused, since one person's file must not decide whether a release fails.
    """
    context.notes.drop("broken files, whole or from their fault on", 1)
    said = "{count} files are broken, such as {example}: plain `dptraj inspect` tells why"
    context.notes.warn(said, 1, PurePath(name).name)


def stray_bytes(context: ReadContext) -> None:
    """Report that text which was taken for UTF-8 has bytes that are not UTF-8."""
    if context.schema.encoding is not None:
        context.refuse_if_guessed("it is not whole UTF-8 text: name its encoding with --encoding")
    context.notes.guess("bytes that are not UTF-8 are cp1252", "--encoding")


def too_large(context: ReadContext, size: int, quotes: int) -> None:
    """Report a record that was dropped because it has too many bytes (`size`) or `quotes`."""
    try:
        what = {"dat": "a trajectory", "gpx": "an XML tag", "kml": "an XML tag"}
        check_size(size, what.get(context.schema.format, "a line or a row"), quotes)
    except InvalidInput as error:
        context.reject("records past a limit of size or depth", error)


def half_rows(context: ReadContext, lines: list[bytes]) -> None:
    """Report lines with an odd number of quotes, which were dropped as halves of one record."""
    if not lines:
        return
    example = lines[0][:80].decode(errors="ignore").strip()
    mend = "close it, or copy the file again if it is cut short"
    problem = f"a quote is never closed in the row {quoted(example)}: {mend}"
    context.reject(MALFORMED, problem, len(lines))
    context.notes.warn(
        "the schema looks wrong: {count} lines, such as {example}, have an odd number of quotes "
        "and were dropped. If a cell may hold a line break, set line_breaks = true, since the "
        "guarantee does not hold for a record that takes several lines",
        len(lines),
        example,
    )


def row_widths(
    context: ReadContext, table: pl.DataFrame, fits: pl.Series, surplus: pl.Series, width: int
) -> None:
    """Report the rows of a text table that have too few or too many fields.

    `fits` marks the rows of the right `width`, and `surplus` holds the text beyond a row's end.
    """
    if (fits & (surplus == "")).all():
        return
    if len(beyond := surplus.filter(surplus != "")):
        context.refuse_if_guessed(
            f"a row has more than the table's {width} fields, going on with {quoted(beyond[0])}: "
            f"put values that hold {context.schema.delimiter!r} in quotes, such as decimal commas, "
            "or name every column, or give --delimiter"
        )
    odd = table.filter(~fits | (surplus != ""))
    count = odd.filter(pl.any_horizontal(pl.all().str.strip_chars() != "")).height
    if context.schema.lenient:
        context.notes.warn(
            "{count} rows have another number of fields than the rest, so that their values may "
            "be cut short or in the wrong columns: check them",
            count,
        )
    else:
        context.notes.drop("rows with another number of fields than the table", count)


def not_an_object(context: ReadContext, line: str) -> None:
    """Report a dropped line of JSON, and warn if its unpaired braces suggest half of a record."""
    if not line or line.startswith("//"):
        return
    mend = "mend it, or copy the file again if it is cut short"
    problem = f"the line {quoted(line)} is not a whole JSON object: {mend}"
    context.reject(MALFORMED, TOO_DEEP if is_too_deep(line) else problem)
    context.notes.warn(
        "the schema looks wrong: {count} lines, such as {example}, look like parts of a longer "
        "record and were dropped. The guarantee does not hold for a record that takes several "
        "lines, so export one object a line",
        line.count("{") != line.count("}"),
        line,
    )


def undecodable_row(context: ReadContext) -> None:
    """Report a row on which a library failed, as polars does on a date in the year a million."""
    context.reject(MALFORMED, "a row cannot be read: check the types of its columns")


def invisible(context: ReadContext, count: int) -> None:
    """Count the rows that were dropped because their `visible` column is false."""
    context.notes.drop("rows that are marked as not visible", count)


def no_id(context: ReadContext, count: int) -> None:
    """Count the points that were dropped because they have no trajectory id."""
    context.notes.drop("points without a trajectory id", count)


def rounded_ids(context: ReadContext, ids: pl.Series) -> None:
    """Report any ids that a spreadsheet has rounded, as in 1.37E+18. They count as missing."""
    if len(ids) and ids.name == "user":
        said = "a spreadsheet has rounded user ids, such as {example}, so that they count as"
        context.notes.warn(f"{said} missing: export them again as text", example=ids[0])
    elif len(ids):
        context.refuse_if_guessed(
            f"a spreadsheet has rounded the id {quoted(ids[0])}, so that trajectories cannot be "
            "told apart: export the ids as text, or choose others with --trajectory-column"
        )


def other_geometries(context: ReadContext, cells: pl.Series) -> None:
    """Report any geometries that were dropped for not being in the schema's `geometry_format`."""
    bad = cells.drop_nulls()
    bad = bad.filter(~bad.str.contains(NO_GEOMETRY)) if bad.dtype == pl.String else bad
    context.notes.drop(EMPTY, len(cells) - len(bad))
    context.notes.drop("rows with a malformed geometry", len(bad))
    said = "{count} geometries are malformed or not in the geometry_format, such as {example}"
    context.notes.warn(said, len(bad), next(iter(bad), ""))


def commas(context: ReadContext, cells: pl.Series) -> None:
    """Report that commas in numbers were read as decimal marks, if the schema names no mark.

    Under a guessed schema, planar coordinates whose commas may all separate thousands are refused.
    """
    if context.schema.decimal is None and len(cells := cells.filter(cells.str.contains(r"\d,\d"))):
        if context.schema.planar and cells.str.contains(GROUPED).all():
            context.refuse_if_guessed(
                f"the comma in {quoted(cells[0])} may mark decimals or thousands: "
                "give --decimal comma or --decimal point"
            )
        context.notes.guess("a comma in a number is a decimal mark", "--decimal")


def _unread(cells: pl.Series, missing: pl.Series) -> pl.Series:
    """Return the text of the cells that failed to parse, without blanks and words such as `NA`.

    The mask `missing` marks the cells that gave no value.
    """
    cells = cells.filter(missing).drop_nulls().cast(pl.String).str.strip_chars()
    return cells.filter(~cells.str.contains(MISSING))


def numbers(context: ReadContext, cells: pl.Series, found: pl.Series, role: str) -> None:
    """Report the text `cells` of a numeric column that are null in its parsed form, `found`.

    `role` says what the column is for, such as `lon` or `step`.
    """
    if found.has_nulls() and len(bad := _unread(cells, found.is_null())):
        mend = f"write decimal numbers, or choose another with --{role}-column"
        refuse_if_mostly(bad, len(cells), "a number", mend, context)
        what = "steps" if role == "step" else "coordinates"
        said = f"{{count}} {what} are not numbers, such as {{example}}"
        context.notes.warn(said, len(bad), bad[0])


def times(context: ReadContext, cells: pl.Series, seconds: Floats) -> None:
    """Report the cells of a time column that were not understood, and so have no `seconds`."""
    if (missing := np.isnan(seconds)).any() and len(bad := _unread(cells, pl.Series(missing))):
        mend = "give --time-format, or --time-column none to keep the rows' order"
        refuse_if_mostly(bad, cells.count(), "a time that is understood", mend, context)
        said = "{count} times are not understood, such as {example}"
        effect = "each of those points stays after the row before it (--time-format, --date-order)"
        context.notes.warn(f"{said}: {effect}", len(bad), bad[0])


def times_of_day(context: ReadContext, cells: pl.Series, dates: str) -> None:
    """Refuse a guessed schema if most times beside a date column are numbers such as 83000.

    They may be a clock or seconds since midnight. `dates` is the name of the date column.
    """
    if len(short := cells.filter(cells.str.contains(r"^\d{1,6}(?:\.\d+)?$"))) > len(cells) / 2:
        context.refuse_if_guessed(
            f"the time {quoted(short[0])} may count from the date in {quoted(dates)}: "
            "give --time-format for the two joined by a space, or --date-column none"
        )


def spellings(context: ReadContext, undated: bool, dots: bool) -> None:
    """Warn if some times were `undated`, and note if dates with `dots` were read day-first."""
    context.notes.warn(
        "times have no date, so a trip across midnight is out of order: "
        "give --date-column, or --time-column none to keep the rows' order",
        undated,
    )
    if dots and context.schema.date_order is None:
        context.notes.guess("dates with dots are day-first", "--date-order")


def numeric_times(context: ReadContext, ticks: Floats) -> None:
    """Warn of Unix times that look like milliseconds if the schema says seconds, or the reverse."""
    if (unit := context.schema.time_unit) in ("s", "ms"):
        context.notes.warn(
            "{count} numeric times look to be in another unit than the rest, and may be out "
            "of order: write them all in one unit",
            np.count_nonzero(ticks > 1e11 if unit == "s" else (ticks > 1e9) & (ticks < 1e10)),
        )
