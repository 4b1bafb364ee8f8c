"""List the names that columns usually have, and reduce a column's name to their form."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import Final


def _ids(things: str) -> list[str]:
    """Return the usual names of an id column for each word in `things`, such as `tripid`."""
    endings = ("id", "no", "nr", "num", "number", "uuid", "key", "ref")
    return [name for t in things.split() for name in (*(t + e for e in endings), "id" + t, t)]


def _words(text: str) -> list[str]:
    """Split a list of column names that is written as one string with spaces."""
    return text.split()


# In each list an earlier name beats a later one.
TRIPS: Final = [
    *_ids("trajectory traj trip"),
    "tid",
    *(name for name in _ids("track") if name != "track"),  # By itself, it is often a heading.
    *_ids("trace journey ride tour voyage flight"),
    *_words("trackfid activityid sessionid runid orderid"),
]
"""A column of trajectory ids has one of these names."""
USERS: Final = [
    *_ids("user"),
    "uid",
    *_ids("person participant individual subject driver rider customer"),
    *_ids("taxi cab vehicle veh car bus truck bike device vessel ship animal agent"),
    *_words("mmsi imei icao24 vin plate medallion individuallocalidentifier moverid"),
]
"""A column that names the person, vehicle or animal that moves has one of these names."""
TIMES: Final = _words(
    "timestamp datetime basedatetime timestamputc datetimeutc time timeutc utctime gpstime "
    "recordedat recordedattime trackedat eventtime fixtime positiontime unixtime unixtimestamp "
    "epoch epochtime timestampms timems timestamps ts tst t utc localtime zeit zeitstempel uhrzeit"
)
"""A column of times has one of these names."""
DATES: Final = _words("date dateutc utcdate gpsdate localdate datum")
"""A column of dates without a time of day has one of these names."""
STEPS: Final = _words(
    "step seq sequence seqno pointindex pointidx pointorder pointseq shapeptsequence"
)
"""A column that numbers the points of a trajectory has one of these names."""
AXES: Final = (
    (
        _words("lon longitude lng long longitud lange langengrad"),
        _words("lat latitude latitud breite breitengrad"),
    ),
    (_words("x easting xcoord coordx posx pointx"), _words("y northing ycoord coordy posy pointy")),
)
"""These are the usual names of coordinate columns: first (longitude, latitude), and then (x, y)."""

LONS, LATS = ([name for axes in AXES for name in axes[axis]] for axis in (0, 1))
"""These are all the usual names of a column of longitudes or x, and of latitudes or y."""
GEOMETRIES: Final = _words(
    "polyline geometry geom thegeom wkt wkb wkbgeometry linestring coordinates coords"
)
"""A column of geometries has one of these names."""
_AFFIXES: Final = re.compile(
    r"^(?:gps|location|position|pos|decimal|point|shapept|coords?)|(?:deg|degrees|dd|wgs84|semicircles|e[5-7])$"
)
"""This matches a prefix or suffix around a coordinate's name, such as `gps` or `deg`."""
POSITIONS: Final = _words("position location latlng latlon latlong lnglat lonlat longlat gps")
"""A column with both coordinates of a point in each cell has one of these names."""
WEAK_IDS: Final = _words("objectid callsign")
"""A column of one of these names is the trajectory id if no other is, and its values repeat."""
SIDES: Final = {
    "east_west": r"(?:gps)?(?:ew|eastwest|lon(?:g|gitude)?(?:ew|dir|ref|hem))\w*",
    "north_south": r"(?:gps)?(?:ns$|nsind|northsouth|lat(?:itude)?(?:ns|dir|ref|hem))\w*",
}
"""These patterns match the names of the columns that hold E or W, and N or S."""
ENDS: Final = (
    "start(?:ed)?|origin|orig|pickup|from|begin|source|src|departure|depart|o$|^o(?=l[aon])",
    "end(?:ed)?|destination|dest|dropoff|stop|finish|arrival|arrive|dst|to$|^to|d$|^d(?=l[aon])",
)
"""These two patterns match the words in a column's name for a trip's origin and its destination."""
# The next four patterns find columns that deserve a warning if they are not used.
TRIP_IDS: Final = (
    r"(?:traj|trajectory|trip|journey|ride|tour|voyage|flight|track|run|leg|session)"
    r"(?:id|no|nr|num|number|uuid|key|ref|code|name)$|trip$"
)
"""This matches the name of a column that may be a trip id, such as `legno`."""
TRIP_DAYS: Final = r"(?:start|service|operat|trip|journey|run|sched|depart).*(?:date|day)$"
"""This matches the name of a column that may hold the day of a trip, such as `servicedate`."""
PLACES: Final = r"lon|lng|location|point|position|geom|wkt|coord"
"""This matches the name of a column that may hold a position."""
TIMED: Final = r"time(?:stamp)?(?:utc|ms|s)?$|date$|epoch|clock"
"""This matches the name of a column that may hold times or dates."""
SEMICIRCLES: Final = round(2**31 / 180)
"""One degree has this many semicircles, which are the unit of coordinates in FIT files."""


@lru_cache(maxsize=1024)
def plain(name: str) -> str:
    """Return a column's name without case, accents, punctuation or a unit in brackets."""
    bare = re.sub(r"(?<=\w)\s*[(\[][^()\[\]]*[)\]]\s*$", "", name[:200])
    return "".join(c for c in unicodedata.normalize("NFKD", bare).casefold() if c.isalnum())


def last_parts(name: str) -> list[str]:
    """Return each tail of a dotted JSON key, in lower case and without punctuation.

    For `a.position.lat` they are `positionlat` and `lat`.
    """
    keys = name[-200:].split(".")
    return [plain("".join(keys[start:])) for start in range(1, len(keys))]


def may_be_semicircles(name: str) -> bool:
    """Return whether a longitude column's name suggests semicircles, the unit of FIT files."""
    return plain(name).endswith("positionlong") or "semicircle" in name.lower()


def without_affixes(name: str) -> str:
    """Strip words such as `gps` and `deg` from a lower-case column name: `gpslatdeg` is `lat`."""
    return _AFFIXES.sub("", name)


def scale(name: str) -> int:
    """Return what degrees are multiplied by in a column of this name, such as `latitudeE7`."""
    power = re.search(r"(?:lon|lng|long|tude|lat)e([5-7])$", plain(name))
    return int(10 ** int(power[1])) if power else 1
