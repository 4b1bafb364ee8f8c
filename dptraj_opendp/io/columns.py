"""Recognise what each column of a table is for."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Final

import attrs
import polars as pl

from dptraj_opendp.errors import InvalidInput
from dptraj_opendp.io.options import DEFAULT_OPTIONS, ReadOptions
from dptraj_opendp.io.report import quoted


def _ids(things: str) -> list[str]:
    endings = ("id", "no", "nr", "num", "number", "uuid", "key", "ref")
    return [name for t in things.split() for name in (*(t + e for e in endings), "id" + t, t)]


def _words(text: str) -> list[str]:
    return text.split()


# In each list an earlier name beats a later one.
_TRIPS: Final = [
    *_ids("trajectory traj trip"),
    "tid",
    *_ids("track trace journey ride tour voyage flight"),
    *_words("trackfid activityid sessionid runid orderid"),
]
_MOVERS: Final = [
    *_ids("user"),
    "uid",
    *_ids("person participant individual subject driver rider customer"),
    *_ids("taxi cab vehicle veh car bus truck bike device vessel ship animal agent"),
    *_words("mmsi imei icao24 vin plate medallion individuallocalidentifier moverid"),
]
_TIMES: Final = _words(
    "timestamp datetime basedatetime timestamputc datetimeutc time timeutc utctime gpstime "
    "recordedat recordedattime eventtime fixtime positiontime unixtime unixtimestamp epoch "
    "epochtime timestampms timems timestamps ts t utc dt localtime zeit zeitstempel uhrzeit"
)
_DATES: Final = _words("date dateutc utcdate gpsdate localdate datum")
_STEPS: Final = _words(
    "step seq sequence seqno pointindex pointidx pointorder pointseq shapeptsequence"
)
_AXES: Final = (
    (
        _words("lon longitude lng long longitud lange langengrad"),
        _words("lat latitude latitud breite breitengrad"),
    ),
    (_words("x easting xcoord coordx posx pointx"), _words("y northing ycoord coordy posy pointy")),
)
_GEOMETRIES: Final = _words(
    "polyline geometry geom thegeom wkt wkb wkbgeometry linestring coordinates coords"
)
_AFFIXES: Final = re.compile(
    r"^(?:gps|location|position|pos|decimal|point|shapept|coords?)|(?:deg|degrees|dd|wgs84)$"
)
_LINE: Final = r"(?i)^\s*(?:\[\s*[\[(]\s*-?\d|(?:SRID=\d+;)?(?:MULTI)?LINESTRING\b)"
_GEOMETRY: Final = _LINE + r"|^\s*(?:SRID=\d+;)?(?:MULTI)?POINT\s*[ZM]*\s*\("


@attrs.frozen(kw_only=True)
class Columns:
    """The column that serves each role, or None. There are coordinates or a geometry, not both."""

    trajectory: str | None = None
    user: str | None = None
    time: str | None = None
    date: str | None = None
    step: str | None = None
    lon: str | None = None
    lat: str | None = None
    geometry: str | None = None

    @property
    def used(self) -> list[str]:
        """The columns that serve any role, each once."""
        return list(dict.fromkeys(name for name in attrs.astuple(self) if name is not None))


def _plain(name: str) -> str:
    """A name without case, accents, punctuation or a unit in brackets."""
    bare = re.sub(r"(?<=\w)\s*[(\[][^()\[\]]*[)\]]\s*$", "", name[:200])
    return "".join(c for c in unicodedata.normalize("NFKD", bare).casefold() if c.isalnum())


def listed(names: Sequence[str]) -> str:
    """Column names for a message."""
    return ", ".join(quoted(name, 24) for name in names[:12]) + (", ..." if names[12:] else "")


def names_coordinates(names: Sequence[str], options: ReadOptions) -> bool:
    """Whether this row of cells looks like the header of a table of trajectories."""
    plain = {_plain(name) for name in names}
    plain |= {_AFFIXES.sub("", name) for name in plain}

    def has(pinned: str | int | None, usual: list[str]) -> bool:
        by_name = isinstance(pinned, str) and not pinned.isdecimal()
        return not plain.isdisjoint([_plain(str(pinned)), *usual] if by_name else usual)

    return has(options.geometry_column, _GEOMETRIES) or any(
        has(options.lon_column, lons) and has(options.lat_column, lats) for lons, lats in _AXES
    )


class _Chooser:
    """Gives out columns: first those that options name, and then the rest by their names."""

    def __init__(self, names: Sequence[str], options: ReadOptions) -> None:
        self.names = list(names)
        self.plain = {name: _plain(name) for name in names}
        self.roles: dict[str, str | None] = {}
        for role in attrs.fields_dict(Columns):
            if (wanted := getattr(options, f"{role}_column")) is not None:
                self.roles[role] = self._named(role, str(wanted))

    def _named(self, role: str, wanted: str) -> str | None:
        if wanted in self.names:
            return wanted
        if wanted.lower() == "none":
            return None
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.names):
            return self.names[int(wanted) - 1]
        alike = [name for name in self.names if self.plain[name] == _plain(wanted)]
        if len(alike) != 1:
            raise InvalidInput(
                f"there is no column {quoted(wanted)}: give --{role}-column one of "
                f"{listed(self.names)}, or a position from 1 to {len(self.names)}"
            )
        return alike[0]

    def find(self, role: str, usual: Iterable[str], *, affixes: bool = False) -> str | None:
        """The column that is pinned to `role`, or else the free one with the best name."""
        if role in self.roles:
            return self.roles[role]
        free: dict[str, list[str]] = {}
        for name, plain in self.plain.items():
            if name not in self.roles.values():
                free.setdefault(_AFFIXES.sub("", plain) if affixes else plain, []).append(name)
        found = next((free[name] for name in usual if name in free), [None])
        if len(found) > 1:
            raise InvalidInput(
                f"the columns {listed([str(name) for name in found])} could each be the {role}: "
                f"choose one by name or position with --{role}-column"
            )
        return found[0]

    def settle(self, role: str, name: str | None) -> None:
        if name is not None:
            self.roles.setdefault(role, name)


def recognise_columns(
    names: Sequence[str],
    options: ReadOptions = DEFAULT_OPTIONS,
    sample: pl.DataFrame | None = None,
) -> Columns:
    """Give each role a column, by the options and else by the usual names.

    The first rows, if given as `sample`, tell whether a column called `id` only numbers them, and
    find a geometry under an unusual name.
    """
    chooser = _Chooser(names, options)
    _choose_coordinates(chooser, sample)
    chooser.settle("date", chooser.find("date", _DATES))
    chooser.settle("time", chooser.find("time", _TIMES))
    chooser.settle("step", chooser.find("step", _STEPS))
    roles = chooser.roles
    if "time" not in roles and roles.get("date") is not None:
        roles["time"] = roles.pop("date")
    if roles.get("time") is None:
        roles["date"] = None
    _choose_ids(chooser, options, sample)
    return Columns(**roles)


def _choose_coordinates(chooser: _Chooser, sample: pl.DataFrame | None) -> None:
    roles = chooser.roles
    if roles.get("geometry") is not None:
        roles["lon"] = roles["lat"] = None
        return
    geometry = None
    if roles.get("lon") is None and roles.get("lat") is None:
        geometry = chooser.find("geometry", _GEOMETRIES)
        if geometry is not None and _holds(sample, geometry, _LINE):
            roles["geometry"] = geometry
            return
    for affixes in (False, True):
        for lons, lats in _AXES:
            lon = chooser.find("lon", lons, affixes=affixes)
            lat = chooser.find("lat", lats, affixes=affixes)
            if lon is not None and lon == lat:
                raise InvalidInput("--lon-column and --lat-column name one column: give two")
            if lon is not None and lat is not None:
                roles["lon"], roles["lat"] = lon, lat
                return
    if geometry is None and not roles.keys() & {"geometry", "lon", "lat"}:
        geometry = next((n for n in chooser.names if _holds(sample, n, _GEOMETRY)), None)
    if geometry is None:
        raise InvalidInput(
            f"no longitude and latitude among the columns {listed(chooser.names)}: name them with "
            "--lon-column and --lat-column, or a column of whole trips with --geometry-column"
        )
    roles["geometry"] = geometry


def _holds(sample: pl.DataFrame | None, name: str, pattern: str) -> bool:
    if sample is None or sample[name].dtype != pl.String:
        return False
    return bool(sample[name].head(100).str.contains(pattern).any())


def _choose_ids(chooser: _Chooser, options: ReadOptions, sample: pl.DataFrame | None) -> None:
    roles = chooser.roles
    chooser.settle("trajectory", chooser.find("trajectory", _TRIPS))
    if "trajectory" not in roles and (bare := chooser.find("trajectory", ["id"])) is not None:
        if sample is None:
            is_trip = roles.get("user") is None and chooser.find("mover", _MOVERS) is None
        else:
            ids = sample[bare].drop_nulls()
            is_trip = ids.n_unique() <= 0.9 * len(ids) or len(ids) < 2
        chooser.settle("trajectory", bare if is_trip else None)
    if options.user_from is not None:
        roles["user"] = None
    if "trajectory" not in roles and roles.get("geometry") is None:
        chooser.settle("trajectory", chooser.find("trajectory", _MOVERS) or roles.get("user"))
        roles.setdefault("user", None)
    chooser.settle("user", chooser.find("user", _MOVERS))


def as_points(columns: Columns, options: ReadOptions) -> Columns:
    """The roles once a geometry has turned out to hold points: a lone id is the trajectory's."""
    if columns.trajectory is not None or options.trajectory_column is not None:
        return columns
    user = None if options.user_column is None else columns.user
    return attrs.evolve(columns, trajectory=columns.user, user=user)
