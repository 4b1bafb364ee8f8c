"""Work out from a line's tags who may use it, in which direction, and how fast.

The tags are OpenStreetMap's. Overture's attributes are put into those terms first.
"""

from __future__ import annotations

import json
from typing import Final

import polars as pl

from dptraj_opendp.core.errors import InvalidInput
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
"""A car travels at this speed on each class of road, in km/h and with the usual stops.

Only the ratios matter, since the durations of trips come from the synopsis.
"""
_UNITS: Final = {"mph": 1.609, "knots": 1.852}
"""This gives the km/h in each other unit that a `maxspeed` tag may have."""
_OTHER_SPEED: Final = {"car": 25, "bicycle": 15, "foot": 5}
"""Each mode of travel has this speed, in km/h, on a class of road that has none of its own."""
_SPEEDS: Final[dict[str, dict[str, int]]] = {
    "car": _CAR_SPEEDS,
    "bicycle": {"cycleway": 18, "path": 12, "track": 12, "footway": 8, "pedestrian": 8},
    "foot": {"steps": 3},
}
"""This gives each mode of travel its speed, in km/h, by the value of the `highway` tag."""

_NOT_WAYS: Final = (
    *("abandoned", "bus_stop", "construction", "disused", "no", "planned", "platform"),
    *("proposed", "raceway", "razed", "rest_area", "services", "escape", "emergency_bay"),
)
"""A line with one of these values of the `highway` tag is not a road that anyone can use."""
_FAST: Final = ("motorway", "motorway_link")
"""These values of the `highway` tag are motorways, which are for cars and forbid stopping."""
_BUSES: Final = ("bus_guideway", "busway")
"""These values of the `highway` tag are roads for buses alone."""
_WALKS: Final = ("bridleway", "corridor", "elevator", "footway", "ladder", "steps", "trail")
"""These values of the `highway` tag are closed to cars and bicycles by default."""
_BARRED: Final = {
    "car": (*_BUSES, *_WALKS, "cycleway", "path", "pedestrian", "via_ferrata"),
    "bicycle": (*_BUSES, *_FAST, *_WALKS, "via_ferrata"),
    "foot": (*_BUSES, *_FAST),
}
"""This maps each mode of travel to the `highway` values that it may not use by default.

An access tag such as `bicycle=yes` opens such a way.
"""
_ACCESS: Final = {
    "car": ("motorcar", "motor_vehicle", "vehicle", "access"),
    "bicycle": ("bicycle", "vehicle", "access"),
    "foot": ("foot", "access"),
}
"""This maps each mode of travel to its OpenStreetMap access tags, most specific first.

The first one that a road has decides whether the mode may use it.
"""

_CLOSED: Final = (
    *("no", "private", "agricultural", "forestry", "emergency", "military", "restricted"),
    *("psv", "bus", "taxi", "use_sidepath"),
)
"""These values of an access tag keep the public out."""
_OTHER_LINES: Final = (
    *("railway", "waterway", "aerialway", "aeroway", "barrier", "boundary", "building"),
    *("landuse", "man_made", "natural", "power", "route"),
)
"""A line that has one of these tags and no `highway` tag is not a road."""
_CYCLEWAYS: Final = ("cycleway", "cycleway:left", "cycleway:right")
"""These OpenStreetMap tags may let bicycles ride against a one-way street."""
_MODES: Final = ("motorcar", "motor_vehicle", "vehicle", "bicycle", "foot")
"""These OpenStreetMap access tags each name a kind of traffic."""
OSM_TAGS: Final = (
    *("highway", "name", "oneway", "junction", "maxspeed", "access", "service", "motorroad"),
    *("area", "impassable", "layer", "bridge", "tunnel", *_CYCLEWAYS, *_MODES),
    *(f"oneway:{mode}" for mode in _MODES),
)
"""GDAL is asked for these tags of each way in an OpenStreetMap extract."""
_IDS: Final = ("osm_id", "osmid", "id")
"""A road's id is taken from the first of these columns in which it has a value."""
_PACKED: Final = "other_tags"
"""GDAL packs into this column the tags of a way that have no column of their own."""
_OVERTURE: Final = ("subtype", "class", "names", "access_restrictions", "speed_limits")
"""These columns of Overture Maps' road segments are translated into OpenStreetMap tags."""


def column_name(tag: object) -> str:
    """Return the name of a tag's column, in which GDAL writes a colon as an underscore."""
    return str(tag).lower().replace(":", "_")


TAGS: Final = {*map(column_name, OSM_TAGS), *_IDS, *_OTHER_LINES, *_OVERTURE, _PACKED, "fclass"}
"""Only the columns with these names are read from a road file."""


def interpret(tags: pl.DataFrame, mode: TravelMode) -> pl.DataFrame:
    """Return a row for each line with what its tags mean for one mode of travel.

    `left_out` is the reason why the mode cannot use the line, or null. `speed` is in metres a
    second. `direction` is 1 along the line, -1 against it, or 0 for both. `no_stopping` marks
    motorways, and `level` is above 0 on a bridge and below 0 in a tunnel. `id`, `name` and
    `highway` are labels.

    Any tag may be missing. OSMnx lists the values of the ways that it has joined into one line, and
    of those the most restrictive counts.
    """
    tags = tags.rename(column_name)
    classed = not {"highway", "fclass"}.isdisjoint(tags.columns)
    if not classed and "class" in tags:
        tags = _from_overture(tags, mode)
    packed = classed and _PACKED in tags.columns

    def text(*names: str) -> pl.Expr:
        """Return an expression for the value of the first of these tags that a road has."""
        found = []
        for name in names:
            found += [pl.col(column_name(name)).replace("", None)] * (column_name(name) in tags)
            found += [pl.col(_PACKED).str.extract(f'(?:^|,)"{name}"=>"([^"]*)"')] * packed
        return pl.coalesce(*found, pl.lit(None, pl.String))

    def has(value: pl.Expr, *words: str) -> pl.Expr:
        """Return an expression for whether a tag's value, perhaps a list, has one of the words."""
        return value.str.contains(rf"(?i)(?:^|[^\w-])(?:{'|'.join(words)})\b").fill_null(False)

    kinds, specific = text("highway", "fclass"), _ACCESS[mode][:-1]
    classes = kinds.str.to_lowercase().str.replace_all(r"_grade\d", "").str.extract_all(r"\w+")
    highway, access = classes.list.sort().list.first(), text(*_ACCESS[mode])
    oneway = text(*(f"oneway:{name}" for name in specific), *["oneway"] * (mode != "foot"))
    # `forestry;destination` admits both kinds of traffic, whereas a list must be passed whole.
    admitted = access.str.replace_all(rf"(?i)\b(?:{'|'.join(_CLOSED)})\b|[;\s]", "") != ""
    closed = has(access, *_CLOSED) & (access.str.starts_with("[") | ~admitted)
    invited = has(text(*specific[: 1 + (mode == "car")]), "yes", "designated", "permissive")
    barred = has(kinds, *_BARRED[mode])
    barred |= has(text("service"), "emergency_access") if mode == "car" else False
    barred |= has(text("area" if mode == "car" else "motorroad"), "yes")
    other = kinds.is_null() & (packed | (classed & text(*_OTHER_LINES).is_not_null()))
    left_out = (
        pl.when(other | has(kinds, *_NOT_WAYS) | has(text("subtype"), "rail", "water"))
        .then(pl.lit("that are not roads"))
        .when(closed | has(text("impassable"), "yes"))
        .then(pl.lit("closed by their access tags"))
        .when(barred & ~invited)
        .then(pl.format("of a kind for other traffic ({})", highway.fill_null("no class")))
        .when(has(oneway, "reversible"))
        .then(pl.lit("whose direction changes through the day"))
    )

    usual = pl.element().replace_strict(_SPEEDS[mode], default=_OTHER_SPEED[mode])
    speed = classes.list.eval(usual.cast(pl.Float64)).list.min().fill_null(_OTHER_SPEED[mode])
    if mode == "car":
        posted = text("maxspeed").str.replace("walk", "7")
        limit = posted.str.extract_all(r"\d*[1-9]\d*(?:\.\d+)?").cast(pl.List(pl.Float64))
        unit = posted.str.extract("(mph|knots)").replace_strict(_UNITS, default=1.0)
        limit = pl.when((limit := limit.list.min() * unit).is_between(5, 200)).then(limit)
        speed = pl.when(highway.is_null()).then(0.7 * limit).otherwise(speed).fill_null(speed)
        speed = pl.min_horizontal(speed, limit)

    # Geofabrik's layers, which have `fclass`, write F for forward and T for backward.
    along, against = (["f"], ["t"]) if "fclass" in tags.columns else (["t"], [])
    implied = has(text("junction"), "roundabout", "circular") | has(kinds, "motorway")
    implied &= oneway.is_null() & (mode != "foot")
    contraflow = pl.any_horizontal(has(text(side), r"opposite\w*") for side in _CYCLEWAYS)
    direction = (
        pl.when(contraflow & text("oneway:bicycle").is_null() & (mode == "bicycle"))
        .then(0)
        .when(has(oneway, "-1", "reverse", *against))
        .then(-1)
        .otherwise(has(oneway, "yes", "true", "1", *along) | implied)
    )
    raised, sunk = (~has(text(tag).fill_null("no"), "no") for tag in ("bridge", "tunnel"))
    return tags.with_columns(
        left_out=left_out,
        speed=speed / 3.6,
        direction=direction,
        no_stopping=has(kinds, *_FAST),
        level=text("layer").cast(pl.Int8, strict=False).fill_null(raised.cast(pl.Int8) - sunk),
        id=text(*_IDS),
        name=text("name"),
        highway=highway,
    ).select("left_out", "speed", "direction", "no_stopping", "level", "id", "name", "highway")


def _from_overture(tags: pl.DataFrame, mode: TravelMode) -> pl.DataFrame:
    """Add OpenStreetMap tags that say the same as the attributes of Overture's segments."""
    given = {name: pl.col(name) for name in tags.columns}
    none = pl.lit(None, pl.String)
    subtype, kind, names, rules, limits = (given.get(name, none) for name in _OVERTURE)
    distinct = tags.select(rules.drop_nulls().unique()).to_series()
    said = {text: _restrictions(text, mode) for text in ["[]", *distinct]}
    own, oneway = (
        rules.fill_null("[]").replace({k: v[at] for k, v in said.items()}) for at in (0, 1)
    )
    # A city's own layer may have a `class` too, whose values mean something else.
    is_road = (subtype == "road").fill_null(kind.is_in([*_CAR_SPEEDS, *_BARRED["car"]]))
    found = {
        "highway": kind,
        "name": names.str.json_path_match("$.primary"),
        "maxspeed": limits.str.extract(r'"max_speed": ?(\{[^}]*)'),
        "oneway": oneway if "access_restrictions" in tags else none,
        _ACCESS[mode][0]: own,
    }
    return tags.with_columns(
        given.get(name, none).fill_null(pl.when(is_road).then(value)).alias(name)
        for name, value in found.items()
    )


def _restrictions(text: str, mode: TravelMode) -> tuple[str, str]:
    """Translate Overture's `access_restrictions` JSON to OpenStreetMap's access and oneway values.

    They are for one `mode` of travel. A later rule wins over an earlier one. A rule for certain
    hours, people or sizes of vehicle is ignored. One that closes a part of a segment closes it all.
    """
    access, headings = "", {}
    try:
        rules = [(rule["access_type"], dict(rule.get("when") or {})) for rule in json.loads(text)]
    except (ValueError, LookupError, TypeError):
        raise InvalidInput("its access_restrictions are not JSON: use the original file") from None
    for kind, scopes in rules:
        when = {scope: value for scope, value in scopes.items() if value}
        denied, modes = kind == "denied", when.pop("mode", None)
        if not denied and "at_destination" in when.get("using", ()):
            del when["using"]
        if when.keys() - {"heading"} or (modes and {mode, *_ACCESS[mode]}.isdisjoint(modes)):
            continue
        if "heading" in when:
            headings[when["heading"]] = denied
        else:
            access = "no" if denied else "yes" if modes else ""
    forward, backward = (headings.get(way, access == "no") for way in ("forward", "backward"))
    access = "no" if forward and backward else access.replace("no", "")
    return access, "-1" if forward else "yes" if backward else "no"
