"""Recognise what each column of a table is for."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from typing import Final

import attrs
import numpy as np
import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.jobs import Context
from dptraj_opendp.ingest.layout import Columns
from dptraj_opendp.ingest.times import read_times
from dptraj_opendp.io.decode.geometries import BARE_PAIR
from dptraj_opendp.io.guess import names as usual_names
from dptraj_opendp.io.options import DEFAULT_OPTIONS, ReadOptions, declined
from dptraj_opendp.io.report import Notes, listed, quoted
from dptraj_opendp.io.schema.value import Schema

_LINE: Final = (
    r'(?is)^\s*(?:\[\s*[\[(]\s*-?\d|(?:SRID=\d+;)?(?:MULTI)?LINESTRING\b|\{.*LineString"'
    r'|(?:\{.*)?\[\s*\{.*"(?:coordinates|lat|latitude|latitudeE7|y|point|latLng)"\s*:)'
)
_GEOMETRY: Final = _LINE + r'|^\s*(?:SRID=\d+;)?(?:MULTI)?POINT\s*[ZM]*\s*\(|^\s*\{.*"coordinates"'
_ROUND_PAIR: Final = r"^\s*\(\s*-?\d+\.\d+\s*,\s*-?\d+\.\d+\s*\)\s*$"
_STAMP: Final = r"^\s*\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[T ]\d\d?:\d"
_TRUTHS: Final = "true|false|t|f|yes|no|0|1"
_CLOCK: Final = r"^\s*(?:\d\d?:\d\d|\d{1,6}(?:\.\d+)?\s*$)"
_DAY: Final = r"^\s*\d{1,4}[-/.]\d\d?[-/.]\d{2,4}\s*$"
_MANY_ROWS: Final = 2000
"""A sample of this size may be only the start of its table."""


class NoCoordinates(InvalidInput):
    """No column of a table is known to hold places."""


def names_coordinates(names: Sequence[str], options: ReadOptions) -> bool:
    """Whether this row of cells looks like the header of a table of trajectories."""
    plain = {usual_names.plain(name) for name in names}
    plain |= {usual_names.without_affixes(name) for name in plain}

    def has(given: str | int | None, usual: list[str]) -> bool:
        by_name = isinstance(given, str) and not given.isdecimal()
        return not plain.isdisjoint([usual_names.plain(str(given)), *usual] if by_name else usual)

    pairs = (has(options.lon_column, x) and has(options.lat_column, y) for x, y in usual_names.AXES)
    named = has(options.geometry_column, usual_names.GEOMETRIES) or any(pairs)
    return named or _choose_ends(_Chooser(names, DEFAULT_OPTIONS))


class _Chooser:
    """Gives out columns: first those that options name, and then the rest by their names."""

    def __init__(self, names: Sequence[str], options: ReadOptions) -> None:
        self.names = list(names)
        self.plain = {name: usual_names.plain(name) for name in names}
        self.roles: dict[str, str | None] = {}
        for role in attrs.fields_dict(Columns):
            if (wanted := getattr(options, f"{role}_column", None)) is not None:
                self.roles[role] = self._named(role, str(wanted))

    def _named(self, role: str, wanted: str) -> str | None:
        if wanted in self.names:
            return wanted
        if declined(wanted):
            return None
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.names):
            return self.names[int(wanted) - 1]
        alike = [name for name in self.names if self.plain[name] == usual_names.plain(wanted)]
        alike = alike or [name for name in self.names if name.endswith(f".{wanted}")]
        if len(alike) != 1:
            raise InvalidInput(
                f"there is no column {quoted(wanted)}: give --{role}-column one of "
                f"{listed(self.names)}, or a position from 1 to {len(self.names)}"
            )
        return alike[0]

    def find(
        self,
        role: str,
        usual: Iterable[str],
        *,
        affixes: bool = False,
        fits: Callable[[str], bool] = bool,
    ) -> str | None:
        """The column that an option gives to `role`, or else the free one with the best name.

        A name is passed over unless `fits` accepts a column that has it.
        """
        if role in self.roles:
            return self.roles[role]
        free: dict[str, list[str]] = {}
        for name, plain in self.plain.items():
            if name not in self.roles.values():
                free.setdefault(
                    usual_names.without_affixes(plain) if affixes else plain, []
                ).append(name)
        found = next((free[name] for name in usual if any(map(fits, free.get(name, ())))), [None])
        if len(found) > 1:
            raise InvalidInput(
                f"the columns {listed([str(name) for name in found])} could each be the {role}: "
                f"choose one by name or position with --{role}-column"
            )
        return found[0]

    def nested(
        self, role: str, usual: Iterable[str], fits: Callable[[str], bool] = bool
    ) -> str | None:
        """Like `find`, by the last keys of a path. Of several, the one by the coordinates wins."""
        if role in self.roles:
            return self.roles[role]
        free: dict[str, set[str]] = {}
        parents = {name.rpartition(".")[0] for name in self.names}
        for name in set(self.names) - parents - set(self.roles.values()):
            for part in usual_names.last_parts(name):
                free.setdefault(usual_names.without_affixes(part), set()).add(name)
        place = str(self.roles.get("lon") or self.roles.get("geometry") or "")
        around = [place[: dot.end()] for dot in re.finditer(r"\.", place)]
        found = next(filter(None, (list(filter(fits, free.get(name, ()))) for name in usual)), [])
        shared = [sum(map(name.startswith, around)) for name in found]
        best = [name for name, keys in zip(found, shared, strict=True) if keys == max(shared)]
        return best[0] if len(best) == 1 else None

    def settle(self, role: str, name: str | None) -> None:
        if name is not None:
            self.roles.setdefault(role, name)


def recognise_columns(
    names: Sequence[str],
    options: ReadOptions = DEFAULT_OPTIONS,
    sample: pl.DataFrame | None = None,
) -> Columns:
    """Give each role a column, by the schema or the options, and else by the usual names.

    The first rows, if given as `sample`, tell whether a column called `id` only numbers them, find
    a time or a geometry under an unusual name, and show whether the time needs a date beside it.
    """
    if options.schema is not None:
        return options.schema.columns
    chooser = _Chooser(names, options)
    _choose_coordinates(chooser, sample)
    _choose_ids(chooser, options, sample)
    chooser.settle("step", chooser.find("step", usual_names.STEPS))
    _choose_time(chooser, options, sample)
    _choose_marks(chooser, sample)
    return Columns(**chooser.roles)


def _choose_time(chooser: _Chooser, options: ReadOptions, sample: pl.DataFrame | None) -> None:
    roles, fits = chooser.roles, partial(_has_times, sample, options.time_format)
    chooser.settle("time", chooser.find("time", usual_names.TIMES, fits=fits))
    if "time" not in roles and sample is not None:
        free = (name for name in chooser.names if name not in roles.values())
        stamps = [n for n in free if sample[n].dtype == pl.Datetime or _holds(sample, n, _STAMP)]
        chooser.settle("time", stamps[0] if len(stamps) == 1 else None)
    chooser.settle("time", chooser.nested("time", usual_names.TIMES, fits))
    # One that is not understood is still taken, so that the refusal can name the option to give.
    chooser.settle("time", chooser.find("time", usual_names.TIMES))
    time = roles.get("time")
    if "time" not in roles:
        roles["time"], roles["date"] = chooser.find("date", usual_names.DATES), None
    elif time is None:
        roles["date"] = None
    elif sample is not None and (sample[time].dtype == pl.Time or _holds(sample, time, _CLOCK)):
        chooser.settle("date", chooser.find("date", usual_names.DATES))


def _has_times(sample: pl.DataFrame | None, pattern: str | None, name: str) -> bool:
    """Whether the column has values, and most of its first ones are understood as times."""
    if sample is None or sample[name].dtype.is_temporal():
        return True
    if not (digits := _holds(sample, name, r"\d")) or pattern is not None:
        return digits
    cells = sample[name].drop_nulls().head(100)
    # This context takes a date that can be read in two ways for none.
    known = np.isfinite(read_times(cells, Context(Schema(format="table")))["time"])
    return bool(2 * known.sum() >= len(cells)) or _holds(sample, name, f"{_STAMP}|{_DAY}")


def _choose_coordinates(chooser: _Chooser, sample: pl.DataFrame | None) -> None:
    roles = chooser.roles
    if roles.get("geometry") is not None:
        roles["lon"] = roles["lat"] = None
        return
    geometry = None
    if roles.get("lon") is None and roles.get("lat") is None:
        geometry = chooser.find("geometry", usual_names.GEOMETRIES)
        if geometry is not None and _holds(sample, geometry, _LINE):
            roles["geometry"] = geometry
            return
    # A pair whose values are no numbers is taken only if there is no other.
    for fits in (partial(_holds, sample, pattern=r"\d"), bool):
        for (lons, lats), affixes in product(usual_names.AXES, (False, True)):
            lon = chooser.find("lon", lons, affixes=affixes, fits=fits)
            lat = chooser.find("lat", lats, affixes=affixes, fits=fits)
            if lon is not None and lon == lat:
                raise InvalidInput("--lon-column and --lat-column name one column: give two")
            if lon is not None and lat is not None:
                roles["lon"], roles["lat"] = lon, lat
                return
    if geometry is None and not roles.keys() & {"geometry", "lon", "lat"}:
        geometry = next((n for n in chooser.names if _holds(sample, n, _GEOMETRY)), None)
        one_end = geometry and not _holds(sample, geometry, _LINE) and _is_end(geometry)
        if (geometry is None or one_end) and _choose_ends(chooser):
            return
        geometry = geometry or _position_column(chooser, sample)
    for lons, lats in () if geometry else usual_names.AXES:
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
    """Whether a name has a word for the start or the end of a trip."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", re.sub(r"(?i)(pick|drop)[ _-]", r"\1", name))
    return any(re.fullmatch("|".join(usual_names.ENDS), word.lower()) for word in words)


def _choose_ends(chooser: _Chooser) -> bool:
    """Give roles to the places and times of a trip's two ends, if the table has them."""
    lons, lats = ("|".join(name for axes in usual_names.AXES for name in axes[at]) for at in (0, 1))

    def find(end: str, what: str) -> str | None:
        pattern = rf"(?=.*(?:{end}))(?:.*(?:{what})|(?:{what})(?:{end}))"
        return next((n for n, plain in chooser.plain.items() if re.fullmatch(pattern, plain)), None)

    start, end = usual_names.ENDS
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


def _position_column(chooser: _Chooser, sample: pl.DataFrame | None) -> str | None:
    """A column with both coordinates in each cell."""
    pairs = [name for name in chooser.names if _holds(sample, name, f"{BARE_PAIR}|{_ROUND_PAIR}")]
    named = chooser.find("geometry", usual_names.POSITIONS)
    if named is not None and sample is not None:
        listed_pairs = sample[named].dtype.is_nested() or _holds(sample, named, r"^\s*\[\s*-?\d")
        if named in pairs or listed_pairs or not sample.height:
            return named
    return pairs[0] if len(pairs) == 1 else None


def _choose_marks(chooser: _Chooser, sample: pl.DataFrame | None) -> None:
    """The columns that give coordinates their signs, and Movebank's mark on outliers."""
    roles = chooser.roles
    visible = chooser.find("visible", ["visible"])
    chooser.settle(
        "visible", visible if sample is None or _only(sample, visible, _TRUTHS) else None
    )
    if roles.get("lon") is None or "end_lon" in roles:
        return
    named, holding = {}, {}
    for role, words in (("east_west", "e|w|east|west"), ("north_south", "n|s|north|south")):
        free = [name for name in chooser.names if name not in roles.values()]
        holding[role] = [name for name in free if sample is None or _only(sample, name, words)]
        usual = usual_names.SIDES[role]
        named[role] = [name for name in holding[role] if re.fullmatch(usual, chooser.plain[name])]
    # Under other names, only a pair of such columns is evidence enough.
    paired = sample is not None and all(len(found) == 1 for found in holding.values())
    for role, found in (holding if paired else named).items():
        chooser.settle(role, next(iter(found), None))


def _only(sample: pl.DataFrame, name: str | None, words: str) -> bool:
    """Whether the column has values, and each is one of these words."""
    if name is None or sample[name].dtype not in (pl.String, pl.Categorical, pl.Boolean):
        return False
    found = sample[name].head(1000).cast(pl.String).str.strip_chars().replace("", None).drop_nulls()
    return bool(len(found)) and bool(found.str.contains(f"(?i)^(?:{words})$").all())


def _holds(sample: pl.DataFrame | None, name: str, pattern: str) -> bool:
    """Whether most of the column's first values match."""
    if sample is None or not (sample[name].dtype == pl.String or sample[name].dtype.is_numeric()):
        return False
    matches = sample[name].drop_nulls().head(100).cast(pl.String).str.contains(pattern)
    return bool(matches.sum() * 2 >= max(len(matches), 1))


def _choose_ids(chooser: _Chooser, options: ReadOptions, sample: pl.DataFrame | None) -> None:
    roles = chooser.roles
    chooser.settle("trajectory", chooser.find("trajectory", usual_names.TRIPS))
    chooser.settle("trajectory", chooser.nested("trajectory", usual_names.TRIPS))
    if "trajectory" not in roles and (bare := chooser.find("trajectory", ["id"])) is not None:
        if sample is None:
            is_trip = (
                roles.get("user") is None and chooser.find("mover", usual_names.MOVERS) is None
            )
        else:
            ids = sample[bare].drop_nulls()
            is_trip = ids.n_unique() <= 0.9 * len(ids) or len(ids) < 2
        chooser.settle("trajectory", bare if is_trip else None)
    if options.user_from is not None:
        roles["user"] = None
    if "trajectory" not in roles and roles.get("geometry") is None and "end_lon" not in roles:
        mover = chooser.find("trajectory", usual_names.MOVERS) or roles.get("user")
        chooser.settle("trajectory", mover or chooser.nested("trajectory", usual_names.MOVERS))
        roles.setdefault("user", roles.get("trajectory"))
    chooser.settle("user", chooser.find("user", usual_names.MOVERS))
    chooser.settle("user", chooser.nested("user", usual_names.MOVERS))
    if sample is not None and "trajectory" not in roles and roles.get("user") is None:
        weak = chooser.find("trajectory", usual_names.WEAK_IDS)
        chooser.settle("trajectory", weak if weak and sample[weak].is_duplicated().any() else None)
    if (only := roles.get("trajectory")) is not None and chooser.plain[only] in usual_names.MOVERS:
        chooser.settle("user", only)


def warn_of_unused(
    sample: pl.DataFrame, columns: Columns, options: ReadOptions, notes: Notes
) -> None:
    """Name the columns of a table of points that are not used, and look as if they should be."""
    keys = [name for name in dict.fromkeys((columns.trajectory, columns.user)) if name is not None]
    trips = sample[keys].hash_rows() if keys else pl.zeros(sample.height, eager=True)
    time, by_trip = columns.time, columns.trajectory not in (None, columns.user)
    clock = time and (sample[time].dtype == pl.Time or _holds(sample, time, r"^\s*\d\d?:\d\d"))
    timeless = time is None or sample[time].dtype == pl.Date or _holds(sample, time, _DAY)
    timeless |= bool(clock) and columns.date is None
    for name in (name for name in sample.columns if name not in columns.used):
        plain, cells = usual_names.plain(name), sample[name]
        if cells.dtype.is_nested() or cells.dtype == pl.Object or not cells.count():
            continue
        said = None
        is_day = by_trip and re.search(usual_names.TRIP_DAYS, plain)
        if is_day or (options.trajectory_column is None and re.search(usual_names.TRIP_IDS, plain)):
            parts = pl.DataFrame({"trip": trips, "cell": cells}).drop_nulls().unique()
            splits = parts["trip"].is_duplicated().any() and parts.height < cells.count()
            if splits or (is_day and sample.height >= _MANY_ROWS):
                said = (
                    "may tell apart trips that were read as one: name it with --trajectory-column, "
                    "or export it and the id as one column, or give --split-gap"
                )
        elif _is_end(name) and re.search(usual_names.PLACES, plain):
            if not by_trip or trips.is_unique().all():
                said = "may be a trip's other end: name end_lon and end_lat in a schema (--schema)"
        elif options.time_column is None and (
            cells.dtype in (pl.Datetime, pl.Time)
            or re.search(usual_names.TIMED, plain)
            or _holds(sample, name, f"{_STAMP}|{_DAY}")
        ):
            if timeless and _holds(sample, name, r"\d") | cells.dtype.is_temporal():
                said = "may hold times or dates: name it with --time-column or --date-column"
            elif plain in usual_names.TIMES and not _has_times(sample, options.time_format, name):
                notes.guess(f"{quoted(name)} holds no times that are understood", "--time-column")
        notes.warn(f"the column {quoted(name)} is not used, and {said}", said is not None)


def as_points(columns: Columns, options: ReadOptions) -> Columns:
    """The roles once a geometry has turned out to hold points: a lone user's id serves twice."""
    if columns.trajectory is not None or options.trajectory_column is not None:
        return columns
    return attrs.evolve(columns, trajectory=columns.user)
