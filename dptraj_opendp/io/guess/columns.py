"""Recognise what each column of a table is for."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from typing import Final

import attrs
import numpy as np
import polars as pl

from dptraj_opendp._reading_options import ROLES
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.jobs import Context
from dptraj_opendp.ingest.layout import Columns
from dptraj_opendp.ingest.times import read_times
from dptraj_opendp.io.decode.geometries import BARE_PAIR
from dptraj_opendp.io.guess import vocabulary
from dptraj_opendp.io.options import DEFAULT_OPTIONS, ReadOptions, declined
from dptraj_opendp.io.report import Notes, listed, quoted
from dptraj_opendp.io.schema.value import Schema

_LINE: Final = (
    r'(?is)^\s*(?:\[\s*[\[(]\s*-?\d|(?:SRID=\d+;)?(?:MULTI)?LINESTRING\b|\{.*LineString"'
    r'|(?:\{.*)?\[\s*\{.*"(?:coordinates|lat|latitude|latitudeE7|y|point|latLng)"\s*:)'
)
"""This matches text that starts like a line: a list of pairs or of points, WKT, or GeoJSON."""
_GEOMETRY: Final = _LINE + r'|^\s*(?:SRID=\d+;)?(?:MULTI)?POINT\s*[ZM]*\s*\(|^\s*\{.*"coordinates"'
"""This matches text that starts like a line, a WKT point, or a GeoJSON geometry."""
_ROUND_PAIR: Final = r"^\s*\(\s*-?\d+\.\d+\s*,\s*-?\d+\.\d+\s*\)\s*$"
"""This matches two decimal numbers in round brackets, such as `(41.15, -8.61)`."""
_STAMP: Final = r"^\s*\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[T ]\d\d?:\d"
"""This matches text that starts with a date and a time of day."""
_TRUTHS: Final = "true|false|t|f|yes|no|0|1"
"""These are the ways to write true and false in a column, as alternatives of a pattern."""
_CLOCK: Final = r"^\s*(?:\d\d?:\d\d|\d{1,6}(?:\.\d+)?\s*$)"
"""This matches a time of day without a date: `08:30`, or a number of up to six digits."""
_DAY: Final = r"^\s*\d{1,4}[-/.]\d\d?[-/.]\d{2,4}\s*$"
"""This matches a date without a time of day."""
_MANY_ROWS: Final = 2000
"""A sample with at least this many rows may be only the start of its table."""


_Check = Callable[[str], bool]
"""This is the type of a function that says whether the column of a given name suits a role."""


class NoCoordinates(InvalidInput):
    """This is raised when no column of a table is recognised as holding positions."""


def names_coordinates(names: Sequence[str], options: ReadOptions) -> bool:
    """Return whether a row of cells names coordinates, and so looks like a table's header."""
    plain = {vocabulary.plain(name) for name in names}
    plain |= {vocabulary.without_affixes(name) for name in plain}

    def has(given: str | int | None, usual: list[str]) -> bool:
        """Return whether a header row has the column name `given`, or one of the `usual` names."""
        by_name = isinstance(given, str) and not given.isdecimal()
        return not plain.isdisjoint([vocabulary.plain(str(given)), *usual] if by_name else usual)

    pairs = (has(options.lon_column, x) and has(options.lat_column, y) for x, y in vocabulary.AXES)
    named = has(options.geometry_column, vocabulary.GEOMETRIES) or any(pairs)
    return named or _choose_ends(_RoleChooser(names, DEFAULT_OPTIONS, None))


class _RoleChooser:
    """This decides which column of a table serves each role, such as longitude, time or user.

    The options decide first, and the columns' usual names decide the rest.

    Attributes:
        plain: This maps each column's name to its `vocabulary.plain` form.
        roles: This maps each settled role to its column, or to None if it is to have none.
        sample: These are the table's first rows, if they are known.
    """

    def __init__(
        self, names: Sequence[str], options: ReadOptions, sample: pl.DataFrame | None
    ) -> None:
        self.names, self.options, self.sample = list(names), options, sample
        self.plain = {name: vocabulary.plain(name) for name in names}
        self.roles: dict[str, str | None] = {}
        for role in attrs.fields_dict(Columns):
            if (wanted := getattr(options, f"{role}_column", None)) is not None:
                self.roles[role] = self._named(role, str(wanted))

    def _named(self, role: str, wanted: str) -> str | None:
        """Return the column that an option gives by name or position, or None for `"none"`."""
        if wanted in self.names:
            return wanted
        if declined(wanted):
            return None
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.names):
            return self.names[int(wanted) - 1]
        alike = [name for name in self.names if self.plain[name] == vocabulary.plain(wanted)]
        alike = alike or [name for name in self.names if name.endswith(f".{wanted}")]
        if len(alike) != 1:
            raise InvalidInput(
                f"there is no column {quoted(wanted)}: give --{role}-column one of "
                f"{listed(self.names)}, or a position from 1 to {len(self.names)}"
            )
        return alike[0]

    def free(self) -> list[str]:
        """Return the columns that have no role yet."""
        return [name for name in self.plain if name not in self.roles.values()]

    def holds(self, name: str, pattern: str) -> bool:
        """Return whether at least half of the first values in the column `name` match a pattern.

        It is false if no rows of the table are known.
        """
        return self.sample is not None and _holds(self.sample[name], pattern)

    def find(
        self, role: str, usual: Iterable[str], fits: _Check = bool, *, affixes: bool = False
    ) -> str | None:
        """Return the column already chosen for `role`, or else an unused one with a `usual` name.

        Earlier names win, and a name is skipped unless `fits` accepts a column that has it. With
        `affixes`, words such as `gps` around a name are ignored. The result is None if nothing
        matches, and `InvalidInput` is raised if two columns match equally.
        """
        if role in self.roles:
            return self.roles[role]
        free = defaultdict(list)
        for name in self.free():
            plain = self.plain[name]
            free[vocabulary.without_affixes(plain) if affixes else plain].append(name)
        found = next((free[name] for name in usual if any(map(fits, free[name]))), [])
        if len(found) > 1:
            how = f"by name or position with --{role}-column" if role in ROLES else "in a schema"
            raise InvalidInput(
                f"the columns {listed(found)} could each be the {role}: choose one {how}"
            )
        return found[0] if found else None

    def nested(self, role: str, usual: Iterable[str], fits: _Check = bool) -> str | None:
        """Return the column for `role` among nested keys such as `a.b.time`, by their last parts.

        Of several with the same name, the one that shares most keys with the coordinates wins.
        """
        if role in self.roles:
            return self.roles[role]
        free: dict[str, set[str]] = {}
        parents = {name.rpartition(".")[0] for name in self.names}
        for name in set(self.free()) - parents:
            for part in vocabulary.last_parts(name):
                free.setdefault(vocabulary.without_affixes(part), set()).add(name)
        place = str(self.roles.get("lon") or self.roles.get("geometry") or "")
        around = [place[: dot.end()] for dot in re.finditer(r"\.", place)]
        found = next(filter(None, (list(filter(fits, free.get(name, ()))) for name in usual)), [])
        shared = [sum(map(name.startswith, around)) for name in found]
        best = [name for name, keys in zip(found, shared, strict=True) if keys == max(shared)]
        return best[0] if len(best) == 1 else None

    def settle(self, role: str, name: str | None) -> None:
        """Assign the column `name` to `role`, unless `name` is None or the role is decided."""
        if name is not None:
            self.roles.setdefault(role, name)


def recognise_columns(
    names: Sequence[str],
    options: ReadOptions = DEFAULT_OPTIONS,
    sample: pl.DataFrame | None = None,
) -> Columns:
    """Return which column of a table holds the coordinates, the time, the ids and so on.

    A schema or the options decide first, and the columns' usual names decide the rest.

    Args:
        names: These are the names of the table's columns.
        options: These may name some of the columns, or hold a schema that names all of them.
        sample: The table's first rows, if given, tell whether a column called `id` only numbers
            them, find a time or a geometry under an unusual name, and show whether the time needs a
            date beside it.

    Returns:
        The column of each role is returned, with None for the roles that have none.

    Raises:
        InvalidInput: No coordinates are found, an option names no column, or two columns could each
            serve one role.
    """
    if options.schema is not None:
        return options.schema.columns
    chooser = _RoleChooser(names, options, sample)
    _choose_coordinates(chooser)
    _choose_ids(chooser)
    chooser.settle("step", chooser.find("step", vocabulary.STEPS))
    _choose_time(chooser)
    _choose_marks(chooser)
    return Columns(**chooser.roles)


def _choose_time(chooser: _RoleChooser) -> None:
    """Choose a table's time column, and its date column if the time is only a time of day."""
    roles, sample = chooser.roles, chooser.sample

    def fits(name: str) -> bool:
        """Return whether the column `name` holds times, or True if no rows are known."""
        return sample is None or _has_times(sample[name], chooser.options.time_format)

    chooser.settle("time", chooser.find("time", vocabulary.TIMES, fits))
    if "time" not in roles and sample is not None:
        columns = (sample[name] for name in chooser.free())
        stamps = [c.name for c in columns if c.dtype == pl.Datetime or _holds(c, _STAMP)]
        chooser.settle("time", stamps[0] if len(stamps) == 1 else None)
    chooser.settle("time", chooser.nested("time", vocabulary.TIMES, fits))
    # One that is not understood is still taken, so that the refusal can name the option to give.
    chooser.settle("time", chooser.find("time", vocabulary.TIMES))
    if "time" not in roles:
        roles["time"], roles["date"] = chooser.find("date", vocabulary.DATES), None
    elif (time := roles["time"]) is None:
        roles["date"] = None
    elif sample is not None and (sample[time].dtype == pl.Time or chooser.holds(time, _CLOCK)):
        chooser.settle("date", chooser.find("date", vocabulary.DATES))


def _has_times(column: pl.Series, pattern: str | None) -> bool:
    """Return whether a column has values, and most of its first ones are understood as times."""
    if column.dtype.is_temporal():
        return True
    if not (digits := _holds(column, r"\d")) or pattern is not None:
        return digits
    # This context reads an ambiguous date as missing, so those are matched by their form.
    seconds = read_times(column.drop_nulls().head(100), Context(Schema(format="table")))["time"]
    return bool(np.isfinite(seconds).mean() >= 0.5) or _holds(column, f"{_STAMP}|{_DAY}")


def _choose_coordinates(chooser: _RoleChooser) -> None:
    """Choose the columns of a table that hold positions, or raise `NoCoordinates`.

    The first of these that the table has is taken: a geometry of lines under a usual name, a
    longitude and a latitude, any other geometry or the two ends of a trip, and coordinates under
    nested JSON keys such as `position.lat`.
    """
    roles = chooser.roles
    if roles.get("geometry") is not None:
        roles["lon"] = roles["lat"] = None
        return
    geometry = None
    if roles.get("lon") is None and roles.get("lat") is None:
        geometry = chooser.find("geometry", vocabulary.GEOMETRIES)
        if geometry is not None and chooser.holds(geometry, _LINE):
            roles["geometry"] = geometry
            return
    # A pair whose values are no numbers is taken only if there is no other.
    for fits in (partial(chooser.holds, pattern=r"\d"), bool):
        for (lons, lats), affixes in product(vocabulary.AXES, (False, True)):
            lon = chooser.find("lon", lons, fits, affixes=affixes)
            lat = chooser.find("lat", lats, fits, affixes=affixes)
            if lon is not None and lon == lat:
                raise InvalidInput("--lon-column and --lat-column name one column: give two")
            if lon is not None and lat is not None:
                roles["lon"], roles["lat"] = lon, lat
                return
    if geometry is None and not roles.keys() & {"geometry", "lon", "lat"}:
        geometry = next((n for n in chooser.names if chooser.holds(n, _GEOMETRY)), None)
        one_end = geometry and not chooser.holds(geometry, _LINE) and _is_end(geometry)
        if (geometry is None or one_end) and _choose_ends(chooser):
            return
        geometry = geometry or _position_column(chooser)
    for lons, lats in () if geometry else vocabulary.AXES:
        if (lon := chooser.nested("lon", lons)) and (lat := chooser.nested("lat", lats)):
            roles["lon"], roles["lat"] = lon, lat
            return
    if geometry is None:
        raise NoCoordinates(
            f"no longitude and latitude among the columns {listed(chooser.names)}: name them with "
            "--lon-column and --lat-column, or a column of whole trips with --geometry-column"
        )
    roles["geometry"] = geometry


def _is_end(name: str) -> bool:
    """Return whether a column's name has a word for the start or the end of a trip."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", re.sub(r"(?i)(pick|drop)[ _-]", r"\1", name))
    return any(re.fullmatch("|".join(vocabulary.ENDS), word.lower()) for word in words)


def _choose_ends(chooser: _RoleChooser) -> bool:
    """Choose the columns of an origin-destination table, and return whether the table is one.

    It must have a longitude and a latitude for both ends of a trip. The two times are optional.
    """
    lons, lats = "|".join(vocabulary.LONS), "|".join(vocabulary.LATS)

    def find(end: str, what: str) -> str | None:
        """Return the first column whose name matches both patterns, as `pickup_lat` might.

        `end` matches the words for one end of a trip, and `what` those for a coordinate or a time.
        """
        pattern = rf"(?=.*(?:{end}))(?:.*(?:{what})|(?:{what})(?:{end}))"
        return next((n for n, plain in chooser.plain.items() if re.fullmatch(pattern, plain)), None)

    start, end = vocabulary.ENDS
    found = {"lon": find(start, lons), "lat": find(start, lats)}
    found |= {"end_lon": find(end, lons), "end_lat": find(end, lats)}
    if len({None, *found.values()}) < 5:
        return False
    chooser.roles |= found
    for what in ("time|timestamp|edat", "date"):
        if "time" not in chooser.roles and (time := find(start, what)) is not None:
            chooser.roles["time"], chooser.plain[time] = time, ""
            chooser.roles["end_time"] = find(end, what)
    return True


def _position_column(chooser: _RoleChooser) -> str | None:
    """Return the column with both coordinates in each cell, or None if no single one stands out."""
    pairs = [name for name in chooser.names if chooser.holds(name, f"{BARE_PAIR}|{_ROUND_PAIR}")]
    named, sample = chooser.find("geometry", vocabulary.POSITIONS), chooser.sample
    if named is not None and sample is not None:
        listed_pairs = sample[named].dtype.is_nested() or chooser.holds(named, r"^\s*\[\s*-?\d")
        if named in pairs or listed_pairs or not sample.height:
            return named
    return pairs[0] if len(pairs) == 1 else None


def _choose_marks(chooser: _RoleChooser) -> None:
    """Choose the hemisphere columns (E or W, and N or S), and Movebank's `visible` column."""
    sample, visible = chooser.sample, chooser.find("visible", ["visible"])
    if visible is not None and (sample is None or _only(sample[visible], _TRUTHS)):
        chooser.settle("visible", visible)
    if chooser.roles.get("lon") is None or "end_lon" in chooser.roles:
        return
    holding = {
        role: [name for name in chooser.free() if sample is None or _only(sample[name], words)]
        for role, words in (("east_west", "e|w|east|west"), ("north_south", "n|s|north|south"))
    }
    # Under unusual names, only a pair of such columns is evidence enough.
    paired = sample is not None and all(len(found) == 1 for found in holding.values())
    for role, found in holding.items():
        usual = vocabulary.SIDES[role]
        named = [name for name in found if re.fullmatch(usual, chooser.plain[name])]
        chooser.settle(role, next(iter(found if paired else named), None))


def _only(column: pl.Series, words: str) -> bool:
    """Return whether a column's first 1,000 rows have values, and all are among the `words`.

    The words are separated by `|`, and case is ignored.
    """
    if column.dtype not in (pl.String, pl.Categorical, pl.Boolean):
        return False
    found = column.head(1000).cast(pl.String).str.strip_chars().replace("", None).drop_nulls()
    return bool(len(found)) and bool(found.str.contains(f"(?i)^(?:{words})$").all())


def _holds(column: pl.Series, pattern: str) -> bool:
    """Return whether most of the first values in a column of text or numbers match a pattern."""
    if not (column.dtype == pl.String or column.dtype.is_numeric()):
        return False
    matches = column.drop_nulls().head(100).cast(pl.String).str.contains(pattern)
    return bool(matches.sum() * 2 >= max(len(matches), 1))


def _choose_ids(chooser: _RoleChooser) -> None:
    """Choose a table's trajectory id column and its user column.

    If a table of points has a user id and no trajectory id, that column serves as both.
    """
    roles, sample = chooser.roles, chooser.sample
    chooser.settle("trajectory", chooser.find("trajectory", vocabulary.TRIPS))
    chooser.settle("trajectory", chooser.nested("trajectory", vocabulary.TRIPS))
    if "trajectory" not in roles and (bare := chooser.find("trajectory", ["id"])) is not None:
        if sample is None:
            is_trip = not (roles.get("user") or chooser.find("mover", vocabulary.USERS))
        else:
            ids = sample[bare].drop_nulls()
            is_trip = ids.n_unique() <= 0.9 * len(ids) or len(ids) < 2
        chooser.settle("trajectory", bare if is_trip else None)
    if chooser.options.user_from is not None:
        roles["user"] = None
    if "trajectory" not in roles and roles.get("geometry") is None and "end_lon" not in roles:
        mover = chooser.find("trajectory", vocabulary.USERS) or roles.get("user")
        chooser.settle("trajectory", mover or chooser.nested("trajectory", vocabulary.USERS))
        roles.setdefault("user", roles.get("trajectory"))
    chooser.settle("user", chooser.find("user", vocabulary.USERS))
    chooser.settle("user", chooser.nested("user", vocabulary.USERS))
    if sample is not None and "trajectory" not in roles and roles.get("user") is None:
        weak = chooser.find("trajectory", vocabulary.WEAK_IDS)
        chooser.settle("trajectory", weak if weak and sample[weak].is_duplicated().any() else None)
    if (only := roles.get("trajectory")) is not None and chooser.plain[only] in vocabulary.USERS:
        chooser.settle("user", only)


def warn_of_unused(
    sample: pl.DataFrame, columns: Columns, options: ReadOptions, notes: Notes
) -> None:
    """Warn of each unused column of a table of points that looks like a trip id, end or time."""
    keys = [name for name in dict.fromkeys((columns.trajectory, columns.user)) if name is not None]
    trips = sample[keys].hash_rows() if keys else pl.zeros(sample.height, eager=True)
    by_trip = columns.trajectory not in (None, columns.user)
    time = sample[columns.time] if columns.time else None
    timeless = time is None or time.dtype == pl.Date or _holds(time, _DAY)
    if time is not None and columns.date is None:
        timeless |= time.dtype == pl.Time or _holds(time, r"^\s*\d\d?:\d\d")
    for cells in sample:
        name, plain, kind, said = cells.name, vocabulary.plain(cells.name), cells.dtype, None
        if name in columns.used or kind.is_nested() or kind == pl.Object or not cells.count():
            continue
        is_day = by_trip and re.search(vocabulary.TRIP_DAYS, plain)
        timed = kind in (pl.Datetime, pl.Time) or re.search(vocabulary.TIMED, plain)
        if is_day or (options.trajectory_column is None and re.search(vocabulary.TRIP_IDS, plain)):
            parts = pl.DataFrame({"trip": trips, "cell": cells}).drop_nulls().unique()
            splits = parts["trip"].is_duplicated().any() and parts.height < cells.count()
            if splits or (is_day and sample.height >= _MANY_ROWS):
                said = (
                    "may tell apart trips that were read as one: name it with --trajectory-column, "
                    "or export it and the id as one column, or give --split-gap"
                )
        elif _is_end(name) and re.search(vocabulary.PLACES, plain):
            if not by_trip or trips.is_unique().all():
                said = "may be a trip's other end: name end_lon and end_lat in a schema (--schema)"
        elif options.time_column is None and (timed or _holds(cells, f"{_STAMP}|{_DAY}")):
            if timeless and (kind.is_temporal() or _holds(cells, r"\d")):
                said = "may hold times or dates: name it with --time-column or --date-column"
            elif plain in vocabulary.TIMES and not _has_times(cells, options.time_format):
                notes.guess(f"{quoted(name)} holds no times that are understood", "--time-column")
        notes.warn(f"the column {quoted(name)} is not used, and {said}", said is not None)
