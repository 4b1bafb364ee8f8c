"""The usual names of columns."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import Final


def _ids(things: str) -> list[str]:
    endings = ("id", "no", "nr", "num", "number", "uuid", "key", "ref")
    return [name for t in things.split() for name in (*(t + e for e in endings), "id" + t, t)]


def _words(text: str) -> list[str]:
    return text.split()


# In each list an earlier name beats a later one.
TRIPS: Final = [
    *_ids("trajectory traj trip"),
    "tid",
    *(name for name in _ids("track") if name != "track"),  # By itself, it is often a heading.
    *_ids("trace journey ride tour voyage flight"),
    *_words("trackfid activityid sessionid runid orderid"),
]
MOVERS: Final = [
    *_ids("user"),
    "uid",
    *_ids("person participant individual subject driver rider customer"),
    *_ids("taxi cab vehicle veh car bus truck bike device vessel ship animal agent"),
    *_words("mmsi imei icao24 vin plate medallion individuallocalidentifier moverid"),
]
TIMES: Final = _words(
    "timestamp datetime basedatetime timestamputc datetimeutc time timeutc utctime gpstime "
    "recordedat recordedattime trackedat eventtime fixtime positiontime unixtime unixtimestamp "
    "epoch epochtime timestampms timems timestamps ts tst t utc localtime zeit zeitstempel uhrzeit"
)
DATES: Final = _words("date dateutc utcdate gpsdate localdate datum")
STEPS: Final = _words(
    "step seq sequence seqno pointindex pointidx pointorder pointseq shapeptsequence"
)
AXES: Final = (
    (
        _words("lon longitude lng long longitud lange langengrad"),
        _words("lat latitude latitud breite breitengrad"),
    ),
    (_words("x easting xcoord coordx posx pointx"), _words("y northing ycoord coordy posy pointy")),
)
GEOMETRIES: Final = _words(
    "polyline geometry geom thegeom wkt wkb wkbgeometry linestring coordinates coords"
)
_AFFIXES: Final = re.compile(
    r"^(?:gps|location|position|pos|decimal|point|shapept|coords?)|(?:deg|degrees|dd|wgs84|semicircles|e[5-7])$"
)
POSITIONS: Final = _words("position location latlng latlon latlong lnglat lonlat longlat gps")
WEAK_IDS: Final = _words("objectid callsign")
"""The trajectory's id only where nothing else is, and they repeat."""
SIDES: Final = {
    "east_west": r"(?:gps)?(?:ew|eastwest|lon(?:g|gitude)?(?:ew|dir|ref|hem))\w*",
    "north_south": r"(?:gps)?(?:ns$|nsind|northsouth|lat(?:itude)?(?:ns|dir|ref|hem))\w*",
}
ENDS: Final = (
    "start(?:ed)?|origin|orig|pickup|from|begin|source|src|departure|depart|o$|^o(?=l[aon])",
    "end(?:ed)?|destination|dest|dropoff|stop|finish|arrival|arrive|dst|to$|^to|d$|^d(?=l[aon])",
)
"""The words that mark a column as one of a trip's start, and of its end."""
TRIP_IDS: Final = (
    r"(?:traj|trajectory|trip|journey|ride|tour|voyage|flight|track|run|leg|session)"
    r"(?:id|no|nr|num|number|uuid|key|ref|code|name)$|trip$"
)
TRIP_DAYS: Final = r"(?:start|service|operat|trip|journey|run|sched|depart).*(?:date|day)$"
PLACES: Final = r"lon|lng|location|point|position|geom|wkt|coord"
TIMED: Final = r"time(?:stamp)?(?:utc|ms|s)?$|date$|epoch|clock"
"""Patterns in the plain names of columns that are worth a warning if they are not used."""
SEMICIRCLES: Final = round(2**31 / 180)
"""The number of semicircles, the unit of FIT files, in a degree."""


@lru_cache(maxsize=1024)
def plain(name: str) -> str:
    """A name without case, accents, punctuation or a unit in brackets."""
    bare = re.sub(r"(?<=\w)\s*[(\[][^()\[\]]*[)\]]\s*$", "", name[:200])
    return "".join(c for c in unicodedata.normalize("NFKD", bare).casefold() if c.isalnum())


def last_parts(name: str) -> list[str]:
    """The plain names that a path such as `vehicle.position.lat` has without its first keys."""
    keys = name[-200:].split(".")
    return [plain("".join(keys[start:])) for start in range(1, len(keys))]


def may_be_semicircles(name: str) -> bool:
    """Whether a longitude has the name that FIT files give it, or says that it is in their unit."""
    return plain(name).endswith("positionlong") or "semicircle" in name.lower()


def without_affixes(name: str) -> str:
    """A plain name without what may stand around that of a coordinate, as in `gpslatdeg`."""
    return _AFFIXES.sub("", name)


def scale(name: str) -> int:
    """What degrees are multiplied by in the column of this name, as in `latitudeE7`."""
    power = re.search(r"(?:lon|lng|long|tude|lat)e([5-7])$", plain(name))
    return int(10 ** int(power[1])) if power else 1
