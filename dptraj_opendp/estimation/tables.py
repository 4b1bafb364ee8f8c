"""Tables of trips by origin, destination and hour, and the totals, each with an interval."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any, Final, NamedTuple

import attrs
import numpy as np
import polars as pl

from dptraj_opendp._atomic import StrPath
from dptraj_opendp.core.data.grid import Floats, Ints
from dptraj_opendp.core.data.tracks import TICKS
from dptraj_opendp.core.data.trajectories import Trajectories, offsets_of
from dptraj_opendp.core.errors import (
    InvalidArgument,
    WeakSignalWarning,
    positive_number,
    whole_number,
)
from dptraj_opendp.core.queries import TripLengths
from dptraj_opendp.estimation import reruns, streets
from dptraj_opendp.estimation.intervals import interval, least_error
from dptraj_opendp.estimation.zones import Zones, read_zones
from dptraj_opendp.evaluation.pixels import map_size, reduction
from dptraj_opendp.road_network import TravelMode
from dptraj_opendp.sampling import Routing
from dptraj_opendp.synopsis.cautions import weak_signal
from dptraj_opendp.synopsis.histograms import estimate_lengths
from dptraj_opendp.synopsis.population import estimate_size
from dptraj_opendp.synopsis.value import Synopsis
from dptraj_opendp.synthesis.generate import sample_batches
from dptraj_opendp.synthesis.lines import Lines
from dptraj_opendp.synthesis.settings import period_of

GROUPS: Final = "origin", "destination", "hour"
MAX_ROWS: Final = 10_000_000
_SAMPLE: Final = 100_000, 500_000
"""A small data set is sampled up to four times over, to the first size. None passes the second."""
_MAX_MEMBERS: Final = 20_000_000
"""Overlapping zones put a trip in several rows, and this bounds the memory that they take."""

_DISTANCE_ERRORS: Final = 0.015, 0.1
"""The model's relative error in the mean length, with a histogram of lengths and without one."""
_HEAVY_USERS: Final = 0.2
"""The trips that weighing users takes away differ in mean length from the rest by this part."""


class _Sample(NamedTuple):
    ends: Trajectories
    hours: Ints
    mean_ticks: float


def estimate(
    synopsis: Synopsis,
    zones: Any = None,
    by: str | Sequence[str] | None = None,
    *,
    level: float = 0.9,
    bands: int | Sequence[int] = 1,
    zone_name: str = "name",
    seed: int = 0,
    roads: Any = None,
    travel_mode: TravelMode = "car",
    street_volumes: StrPath | None = None,
) -> pl.DataFrame:
    """Estimate real numbers of trips, with intervals, from a synopsis alone and at no privacy cost.

    The intervals are calibrated on real data, and not proved. They are for all the trips in the
    box, also where heavy users were weighed down. Under a cap that dropped trips, they are for
    those that it kept.

    Args:
        synopsis: What the mechanism released.
        zones: Polygons: the path of a GeoJSON file, a GeoJSON mapping or a GeoDataFrame.
        by: Any of "origin", "destination" and "hour". By default it is the first two if there are
            zones, and else nothing.
        level: The share of the intervals that should hold the real count.
        bands: The hours in each band, or the hours of the day at which bands begin.
        zone_name: The property that names each zone.
        seed: With the same synopsis and arguments, the same seed gives the same table.
        roads, travel_mode, street_volumes: As for `sample`, but each street in that file also has
            `low` and `high`.

    Returns:
        A row for each combination of `by`, with `trips`, `low` and `high`. `hour` is the first of
        its band, on the release's clock. With zones, `note` names what the synopsis cannot
        resolve. With nothing to group by, the one row also has the total `distance`,
        `distance_low` and `distance_high`, in metres or in a planar box's unit.

    Raises:
        InvalidArgument: An argument is wrong, or asks for hours that were not measured.
        InvalidInput: The zones or the roads cannot be read, or none lies in the box.
    """
    groups, starts = _groups(by, zones is not None), _band_starts(bands)
    level, seed = positive_number("level", level, 1), whole_number("seed", seed, 0, 2**128)
    if "hour" in groups:
        period_of(synopsis, "day")
    elif len(starts) < 24:
        raise InvalidArgument("bands of hours need 'hour' among the groups: add it to --by (by=)")
    areas = None if zones is None else read_zones(zones, zone_name, synopsis.grid.box)
    names = [] if areas is None else areas.names
    labels = [pl.Series(group, starts if group == "hour" else names) for group in groups]
    if (rows := math.prod(map(len, labels))) > MAX_ROWS:
        raise InvalidArgument(
            f"the table would have {rows:,} rows, and the limit is {MAX_ROWS:,}: "
            "give fewer zones, wider bands or fewer groups"
        )
    if roads is not None and street_volumes is None:
        raise InvalidArgument("here roads serve only for --street-volumes FILE (street_volumes=)")
    routing = Routing.prepare(synopsis.grid.box, roads, travel_mode, street_volumes)
    if message := weak_signal(synopsis):
        warnings.warn(message, WeakSignalWarning, stacklevel=2)

    table = (
        _counts(synopsis, labels, areas, starts, level, seed)
        if groups
        else _totals(synopsis, level, seed)
    )
    if roads is not None:
        streets.write(synopsis, routing, level, seed)
    return table


def _counts(
    synopsis: Synopsis,
    labels: list[pl.Series],
    areas: Zones | None,
    starts: list[int],
    level: float,
    seed: int,
) -> pl.DataFrame:
    """Return a row for each combination of the labels, which are named for their groups."""
    groups, shape = [each.name for each in labels], [len(each) for each in labels]
    rng, (size, _) = np.random.default_rng([seed, 4]), estimate_size(synopsis.answers)
    sample = _sample(synopsis, size, seed)
    trip, row = _members(sample, groups, areas, starts)
    errors = reruns.rerun(synopsis, sample.ends, sample.hours, rng)
    counts, spreads = reruns.summed(errors, trip, row, math.prod(shape))
    weight = size / len(sample.ends)
    table = interval(weight * counts, weight * spreads, least_error(synopsis), level)
    places = dict(zip(groups, np.unravel_index(np.arange(len(table)), shape), strict=True))
    table = pl.DataFrame([each[places[each.name]] for each in labels]).hstack(table)
    return (
        table if areas is None else _with_notes(table, places, areas.notes(synopsis), areas.names)
    )


def _groups(by: str | Sequence[str] | None, zoned: bool) -> list[str]:
    if by is None:
        return [*GROUPS[:2]] if zoned else []
    groups = [str(each).strip() for each in (by.split(",") if isinstance(by, str) else by)]
    if not set(groups) <= set(GROUPS) or len(set(groups)) < len(groups):
        raise InvalidArgument(f"by must name any of {', '.join(GROUPS)} once each, not {by!r:.60}")
    if zoned and set(groups) <= {"hour"}:
        raise InvalidArgument("zones need 'origin' or 'destination' in --by (by=): add one")
    if not zoned and set(groups) - {"hour"}:
        raise InvalidArgument("origins and destinations need zones: give --zones FILE (zones=)")
    return groups


def _band_starts(bands: int | Sequence[int]) -> list[int]:
    if np.ndim(bands) == 0:
        return list(range(0, 24, whole_number("the hours in a band", bands, 1, 24)))
    starts = {whole_number("a band's first hour", hour, 0, 24) % 24 for hour in np.ravel(bands)}
    return sorted(starts) or [0]


def _sample(synopsis: Synopsis, size: float, seed: int) -> _Sample:
    """Draw trips as `sample` does, and keep only what the tables need of them."""
    count = round(np.clip(min(4 * size, max(size, _SAMPLE[0])), 1000, _SAMPLE[1]))
    ends, ticks = [], 0.0
    for table in sample_batches(synopsis, count, seed=seed, placement="natural"):
        offsets = np.append(np.flatnonzero(table["step"].to_numpy() == 0), len(table))
        lines = Lines.of(
            synopsis.grid.box, table["lon"].to_numpy(), table["lat"].to_numpy(), offsets
        )
        ticks += lines.lengths().sum()
        ends.append(table[np.column_stack(lines.ends).ravel()])
    table, hours, times = pl.concat(ends), np.zeros(count, dtype=np.int64), None
    if "timestamp" in table.columns:
        hours += table["timestamp"].dt.hour().to_numpy()[::2]
        times = table["timestamp"].dt.epoch("s").to_numpy()
    trips = Trajectories(table["lon"], table["lat"], offsets_of(np.full(count, 2)), None, times)
    return _Sample(trips, hours, ticks / count)


def _members(
    sample: _Sample, groups: list[str], zones: Zones | None, starts: list[int]
) -> tuple[Ints, Ints]:
    """Return each pair of a trip and a row of the table that counts it."""
    trips = np.arange(len(sample.ends))
    members = pl.DataFrame({"trip": trips, "row": 0 * trips})
    for group in groups:
        if zones is None or group == "hour":  # The last band runs on past midnight.
            size = len(starts)
            trip, label = trips, (np.searchsorted(starts, sample.hours, "right") - 1) % size
        else:
            size, end = len(zones.names), slice(GROUPS.index(group), None, 2)
            trip, label = zones.locate(sample.ends.x[end], sample.ends.y[end])
        if np.bincount(trip, minlength=len(trips))[members["trip"]].sum() > _MAX_MEMBERS:
            raise InvalidArgument("too many zones overlap: give one level of them at a time")
        members = members.join(pl.DataFrame({"trip": trip, "label": label}), on="trip")
        members = members.select("trip", row=pl.col("row") * size + pl.col("label"))
    return members["trip"].to_numpy(), members["row"].to_numpy()


def _with_notes(
    table: pl.DataFrame, places: dict[str, Any], notes: list[str | None], names: list[str]
) -> pl.DataFrame:
    """Add the column `note`, and warn once of each kind."""
    for note in dict.fromkeys(filter(None, notes)):
        those = [name for name, own in zip(names, notes, strict=True) if own == note]
        warnings.warn(
            f"the synopsis cannot resolve {len(those):,} of the zones, which are {note}: "
            f"{', '.join(f'{name!r:.40}' for name in those[:5])}{', ...' * (len(those) > 5)}. "
            "Do not rely on their rows, which have a note.",
            stacklevel=4,
        )
    by_zone = pl.Series(notes, dtype=pl.String)
    parts = [f"{end} " + pl.lit(by_zone[places[end]]) for end in GROUPS[:2] if end in places]
    text = pl.concat_str(parts, separator="; ", ignore_nulls=True)
    return table.with_columns(note=pl.when(text != "").then(text))


def _totals(synopsis: Synopsis, level: float, seed: int) -> pl.DataFrame:
    """Return the number of trips and their distance."""
    rng, (size, size_error) = np.random.default_rng([seed, 4]), estimate_size(synopsis.answers)
    error = _DISTANCE_ERRORS[1]
    if found := synopsis.find(TripLengths):
        answer, ranks = found[0][1], (np.arange(10_000) + 0.5) / 10_000
        spread = estimate_lengths(answer)
        below = spread.share_below(found[0][0].edges.astype(np.float64))
        truth = spread.size * np.diff(below, prepend=0, append=1)
        noise = rng.laplace(0, answer.deviation / 2**0.5, (reruns.RERUNS, len(truth)))
        again = (attrs.evolve(answer, counts=np.rint(truth + each)) for each in noise)
        means: Floats = np.array([estimate_lengths(a).quantile(ranks).mean() for a in again])
        ticks = spread.quantile(ranks).mean()
        error = math.hypot(_DISTANCE_ERRORS[0], np.sqrt(np.mean(np.log(means / ticks) ** 2)))
    else:  # Paths of cells tell nothing of the bends and the short trips within one.
        ticks = _sample(synopsis, min(size, 5000), seed).mean_ticks
        error = math.hypot(error, 0.15 * TICKS / math.sqrt(synopsis.grid.size) / max(ticks, 1))
    error = math.hypot(error, size_error / max(size, 1), _HEAVY_USERS * reruns.given_up(synopsis))
    box = synopsis.grid.box
    metres = np.array([size * ticks / TICKS * math.hypot(*map_size(box)) * reduction(box)])
    trips = interval(np.array([size]), np.array([size_error]), size_error / 10, level)
    distance = interval(metres, error * metres, 1e-9 * metres[0] + 1e-100, level, whole=False)
    return trips.hstack(
        distance.rename({"trips": "distance", "low": "distance_low", "high": "distance_high"})
    )
