"""Estimate tables of trips by origin, destination and hour, and totals, each with an interval."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Final, NamedTuple

import attrs
import numpy as np
import polars as pl

from dptraj_opendp._atomic import StrPath
from dptraj_opendp._geometry import ground_size, step_lengths, to_map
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
from dptraj_opendp.estimation.intervals import interval, least_error, whole_interval
from dptraj_opendp.estimation.zones import Zones, read_zones
from dptraj_opendp.road_network import TravelMode
from dptraj_opendp.sampling import Routing
from dptraj_opendp.synopsis.cautions import weak_signal
from dptraj_opendp.synopsis.histograms import estimate_lengths
from dptraj_opendp.synopsis.population import estimate_size
from dptraj_opendp.synopsis.value import Synopsis
from dptraj_opendp.synthesis.generate import sample_batches
from dptraj_opendp.synthesis.settings import period_of

GROUPS: Final = "origin", "destination", "hour"
"""A table of estimated trips may be grouped by any of these."""
MAX_ROWS: Final = 10_000_000
"""A table of estimated trips is refused if it would have more rows than this."""
_SAMPLE: Final = 100_000, 500_000
"""These two numbers of trips limit the synthetic sample from which a table is estimated.

A small data set is sampled up to four times over, but not beyond the first number. No sample is
larger than the second.
"""
_MAX_MEMBERS: Final = 20_000_000
"""A table of estimates may assign sampled trips to rows at most this many times, to bound memory.

Overlapping zones put one trip in several rows.
"""

_DISTANCE_ERRORS: Final = 0.015, 0.1
"""The estimated mean trip length is given these relative errors, beside that from the noise.

The first holds if the synopsis has a histogram of lengths, and the second if it has none.
"""
_HEAVY_USERS: Final = 0.2
"""Trips that are lost by weighting heavy users down may differ in mean length by this share.

That widens the interval of the total distance.
"""


class _SampledEnds(NamedTuple):
    """This holds each sampled trip's two ends and start hour, and the trips' mean length.

    The length is in ticks, or about millionths of the box's diagonal.
    """

    ends: Trajectories
    hours: Ints
    mean_ticks: float


def estimate(
    synopsis: Synopsis,
    zones: object = None,
    by: str | Sequence[str] | None = None,
    *,
    level: float = 0.9,
    bands: int | Sequence[int] = 1,
    zone_name: str = "name",
    seed: int = 0,
    roads: object = None,
    travel_mode: TravelMode = "car",
    street_volumes: StrPath | None = None,
) -> pl.DataFrame:
    """Estimate real numbers of trips, with intervals, from a synopsis alone and at no privacy cost.

    The intervals are calibrated on real data, and not proved. They are for all the trips in the
    box, also where heavy users were weighted down. Under a cap that dropped trips, they are for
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
        roads: A public road network, as for `sample`. It serves only for `street_volumes`.
        travel_mode: Whose roads those are: "car", "bicycle" or "foot".
        street_volumes: A file in which to write each road's trips, as for `sample`, with `low` and
            `high` beside them.

    Returns:
        A row for each combination of `by`, with `trips`, `low` and `high`. `hour` is the first of
        its band, on the release's clock. With zones, `note` names what the synopsis cannot resolve.
        With nothing to group by, the one row also has the total `distance`, `distance_low` and
        `distance_high`, in metres or in a planar box's unit.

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

    if groups:
        table = _counts(synopsis, labels, areas, level, seed)
    else:
        table = _totals(synopsis, level, seed)
    if roads is not None:
        streets.write(synopsis, routing, level, seed)
    return table


def _counts(
    synopsis: Synopsis, labels: list[pl.Series], areas: Zones | None, level: float, seed: int
) -> pl.DataFrame:
    """Return a table of estimated trips with intervals, by each combination of the `labels`.

    Each series of labels is named "origin", "destination" or "hour". It holds the names of zones,
    or the first hour of each band of hours.
    """
    groups, shape = [each.name for each in labels], [len(each) for each in labels]
    rng, (size, _) = np.random.default_rng([seed, 4]), estimate_size(synopsis.answers)
    sample = _sample(synopsis, size, seed)
    trip, row = _members(sample, labels, areas)
    errors = reruns.rerun(synopsis, sample.ends, sample.hours, rng)
    counts, spreads = reruns.summed(errors, trip, row, math.prod(shape))
    weight = size / len(sample.ends)
    table = whole_interval(weight * counts, weight * spreads, least_error(synopsis), level)
    places = dict(zip(groups, np.unravel_index(np.arange(len(table)), shape), strict=True))
    table = pl.DataFrame([each[places[each.name]] for each in labels]).hstack(table)
    return table if areas is None else _with_notes(table, places, areas, synopsis)


def _groups(by: str | Sequence[str] | None, zoned: bool) -> list[str]:
    """Return which of "origin", "destination" and "hour" the argument `by` names.

    Origins and destinations are refused without zones, and zones without either of them.
    """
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
    """Return the sorted hours at which time bands begin, given their width or those hours."""
    if np.ndim(bands) == 0:
        return list(range(0, 24, whole_number("the hours in a band", bands, 1, 24)))
    starts = {whole_number("a band's first hour", hour, 0, 24) % 24 for hour in np.ravel(bands)}
    return sorted(starts) or [0]


def _sample(synopsis: Synopsis, size: float, seed: int) -> _SampledEnds:
    """Draw trips as `sample` does, and keep only what the tables need of them."""
    count = round(np.clip(min(4 * size, max(size, _SAMPLE[0])), 1000, _SAMPLE[1]))
    ends, ticks = [], 0.0
    for table in sample_batches(synopsis, count, seed=seed, placement="natural"):
        offsets = np.append(np.flatnonzero(table["step"].to_numpy() == 0), len(table))
        points = to_map(synopsis.grid.box, table["lon"].to_numpy(), table["lat"].to_numpy())
        ticks += step_lengths(points, offsets).sum()
        ends.append(table[np.column_stack([offsets[:-1], offsets[1:] - 1]).ravel()])
    table, hours, times = pl.concat(ends), np.zeros(count, dtype=np.int64), None
    if "timestamp" in table.columns:
        hours += table["timestamp"].dt.hour().to_numpy()[::2]
        times = table["timestamp"].dt.epoch("s").to_numpy()
    trips = Trajectories(table["lon"], table["lat"], offsets_of(np.full(count, 2)), None, times)
    return _SampledEnds(trips, hours, ticks / count)


def _members(
    sample: _SampledEnds, labels: list[pl.Series], zones: Zones | None
) -> tuple[Ints, Ints]:
    """Return each pair of a trip and a row of the table that counts it."""
    trips = np.arange(len(sample.ends))
    members = pl.DataFrame({"trip": trips, "row": 0 * trips})
    for group in labels:
        if zones is None or group.name == "hour":  # The last band runs on past midnight.
            trip, label = trips, (np.searchsorted(group, sample.hours, "right") - 1) % len(group)
        else:
            end = slice(GROUPS.index(group.name), None, 2)
            trip, label = zones.locate(sample.ends.x[end], sample.ends.y[end])
        if np.bincount(trip, minlength=len(trips))[members["trip"]].sum() > _MAX_MEMBERS:
            raise InvalidArgument("too many zones overlap: give one level of them at a time")
        members = members.join(pl.DataFrame({"trip": trip, "label": label}), on="trip")
        members = members.select("trip", row=pl.col("row") * len(group) + pl.col("label"))
    return members["trip"].to_numpy(), members["row"].to_numpy()


def _with_notes(
    table: pl.DataFrame, places: Mapping[str, Ints], zones: Zones, synopsis: Synopsis
) -> pl.DataFrame:
    """Add the column `note` for zones that the synopsis cannot resolve, and warn of each kind.

    `places` gives, for each group, the position of every row's label.
    """
    notes = zones.notes(synopsis)
    for note in dict.fromkeys(filter(None, notes)):
        those = [name for name, own in zip(zones.names, notes, strict=True) if own == note]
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
    """Return one row with the number of trips and their total distance, each with its interval."""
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
    metres = np.array([size * ticks / TICKS * math.hypot(*ground_size(synopsis.grid.box))])
    trips = whole_interval(np.array([size]), np.array([size_error]), size_error / 10, level)
    low, high = interval(metres, error * metres, 1e-9 * metres[0] + 1e-100, level)
    return trips.with_columns(distance=metres, distance_low=low, distance_high=high)
