"""What a line's OpenStreetMap tags say: who may use it, in which direction, and how fast."""

from __future__ import annotations

from typing import Final

import polars as pl

from dptraj_opendp.road_network import TravelMode

_CAR_SPEEDS: Final = {
    "motorway": 80,
    "trunk": 55,
    "motorway_link": 50,
    "trunk_link": 40,
    "primary": 40,
    "secondary": 35,
    "primary_link": 32,
    "tertiary": 30,
    "secondary_link": 30,
    "tertiary_link": 26,
    "residential": 21,
    "living_street": 13,
    "service": 13,
    "track": 10,
}
"""In km/h, with the usual stops. Only their ratios matter: durations come from the synopsis."""
_OTHER_SPEED: Final = {"car": 25, "bicycle": 15, "foot": 5}
_SPEEDS: Final[dict[str, dict[str, int]]] = {
    "car": _CAR_SPEEDS,
    "bicycle": {"cycleway": 18, "path": 12, "track": 12, "footway": 8, "pedestrian": 8},
    "foot": {"steps": 3},
}

_NOT_WAYS: Final = (
    *("abandoned", "bus_stop", "construction", "disused", "no", "planned", "platform"),
    *("proposed", "raceway", "razed", "rest_area", "services"),
)
_FAST: Final = ("motorway", "motorway_link")
_BUSES: Final = ("bus_guideway", "busway")
_WALKS: Final = ("bridleway", "corridor", "elevator", "footway", "pedestrian", "steps", "trail")
_BARRED: Final = {
    "car": (*_BUSES, *_WALKS, "cycleway", "path", "via_ferrata"),
    "bicycle": (*_BUSES, *_FAST, *_WALKS, "via_ferrata"),
    "foot": (*_BUSES, *_FAST),
}
_ACCESS: Final = {
    "car": ("motorcar", "motor_vehicle", "vehicle", "access"),
    "bicycle": ("bicycle", "vehicle", "access"),
    "foot": ("foot", "access"),
}
"""From the most specific tag, which wins, to the most general."""

_IDS: Final = ("osm_id", "osmid", "id")
_CLASSES: Final = ("highway", "fclass")
PACKED: Final = "other_tags"
"""GDAL's column for the tags of an OpenStreetMap way that have no column of their own."""
TAGS: Final = frozenset(
    {*_IDS, *_CLASSES, PACKED, "name", "oneway", "oneway:bicycle", "junction", "maxspeed"}.union(
        *_ACCESS.values()
    )
)


def interpret(tags: pl.DataFrame, mode: TravelMode) -> pl.DataFrame:
    """For each row of text, its `usable, speed, direction, no_stopping, id, name, highway`.

    The direction is 1 along the line, -1 against it, or 0 for both. Any tag may be missing.
    """

    def text(*names: str) -> pl.Expr:
        found = [pl.col(name).replace("", None) for name in names if name in tags.columns]
        if PACKED in tags.columns:
            found += [pl.col(PACKED).str.extract(f'(?:^|,)"{name}"=>"([^"]*)"') for name in names]
        return pl.coalesce(*found, pl.lit(None, pl.String))

    def word(*names: str) -> pl.Expr:
        # Of several values, such as `primary;secondary` or a list from OSMnx, the first counts.
        return text(*names).str.to_lowercase().str.extract(r"(-?\w+)")

    def among(value: pl.Expr, *words: str) -> pl.Expr:
        return value.is_in(words).fill_null(False)

    highway = word(*_CLASSES).str.replace(r"_grade\d$", "")
    invited = among(word(_ACCESS[mode][0]), "yes", "designated", "permissive")
    usable = (
        (invited | ~among(highway, *_BARRED[mode]))
        & ~among(highway, *_NOT_WAYS)
        & ~among(word(*_ACCESS[mode]), "no", "private")
    )
    if PACKED in tags.columns:  # Rivers, railways and fences are lines of OpenStreetMap too.
        usable &= highway.is_not_null()

    speed = highway.replace_strict(
        _SPEEDS[mode], default=_OTHER_SPEED[mode], return_dtype=pl.Float64
    )
    if mode == "car":
        limit = text("maxspeed").str.extract(r"(\d+)").cast(pl.Float64, strict=False)
        limit *= pl.when(text("maxspeed").str.contains("mph")).then(1.609).otherwise(1)
        limit = pl.when(limit.is_between(5, 200)).then(limit)
        speed = pl.when(highway.is_null()).then(0.7 * limit).otherwise(speed).fill_null(speed)
        speed = pl.min_horizontal(speed, limit)

    oneway = word("oneway:bicycle", "oneway") if mode == "bicycle" else word("oneway")
    # Geofabrik's layers, which have `fclass`, write F for forward and T for backward.
    along, against = (["f"], ["t"]) if "fclass" in tags.columns else (["t"], [])
    implied = among(word("junction"), "roundabout", "circular") | among(highway, "motorway")
    direction = (
        pl.when(among(oneway, "-1", "reverse", *against))
        .then(-1)
        .when(among(oneway, "yes", "true", "1", *along) | (oneway.is_null() & implied))
        .then(1)
        .otherwise(0)
    )
    return tags.with_columns(
        usable=usable,
        speed=speed / 3.6,
        direction=direction * (mode != "foot"),
        no_stopping=among(highway, *_FAST),
        id=text(*_IDS),
        name=text("name"),
        highway=highway,
    ).select("usable", "speed", "direction", "no_stopping", "id", "name", "highway")
