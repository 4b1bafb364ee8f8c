"""Simulate a city with streets, a river and hot spots. No real person is in it."""

from __future__ import annotations

from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.core.data.grid import Box, Grid, Ints, Mask
from dptraj_opendp.core.errors import whole_number

SIMULATED_BOX: Final = Box(-30.12, 30.0, -30.0, 30.1)
"""The simulated city lies in this box of open ocean, so that nobody takes it for a real one."""

_SIDE: Final = 36
"""The simulated city's streets form a square lattice with this many corners a side."""
_RIVER: Final = 13
"""The simulated city's river runs from west to east, just north of this row of street corners."""
_BRIDGES: Final = (6, 18, 30)
"""Bridges cross the simulated city's river in these columns of street corners."""
_HOT_SPOTS: Final = np.array(
    [[18, 20, 3, 8], [12, 24, 1, 3], [27, 26, 2, 3], [7, 8, 2, 2], [31, 4, 0.7, 2]]
)
"""Each row gives the column, row, spread and popularity of a place that attracts trips.

They are the centre, the station, the campus, the harbour and the airport.
"""

_FIRST_DAY: Final = 1_700_006_400
"""Simulated trips start in the 30 days from this midnight, in seconds since 1970."""
_HOURLY: Final = (2, 1, 1, 1, 1, 2, 5, 10, 13, 9, 6, 6, 7, 7, 6, 7, 9, 12, 11, 8, 6, 5, 4, 3)
"""Simulated trips start in the 24 hours of the day in these proportions, with two rush hours."""


def simulate_city(trips: int = 30_000, seed: int = 0) -> pl.DataFrame:
    """Simulate GPS trips that take the quickest routes between the hot spots of a made-up city.

    Args:
        trips: How many trips to simulate. A user makes about three.
        seed: The same seed gives the same table.

    Returns:
        A table of `trajectory_id, user_id, timestamp, lat, lon` inside `SIMULATED_BOX`.

    Raises:
        InvalidArgument: `trips` is not a whole number from 1 to 100 million.
    """
    trips = whole_number("trips", trips, 1, 10**8)
    rng = np.random.default_rng(seed)
    towards = _routes(rng)
    row, column = np.divmod(np.arange(_SIDE**2), _SIDE)
    x, y, spread, weight = _HOT_SPOTS.T[:, :, None]
    pull = weight / spread**2 * np.exp(-((column - x) ** 2 + (row - y) ** 2) / (2 * spread**2))
    popularity = pull.sum(axis=0) + 0.02 * np.exp(-np.hypot(column - 18, row - 20) / 6)
    here, goal = rng.choice(_SIDE**2, size=(2, trips), p=popularity / popularity.sum())

    visits: list[Ints] = []
    trip = np.arange(trips)
    while len(trip):
        visits.append(np.stack([trip, np.full(len(trip), len(visits)), here]))
        moving = here != goal
        trip, here, goal = trip[moving], towards[goal[moving], here[moving]], goal[moving]
    trip, step, corner = np.concatenate(visits, axis=1)

    jitter = rng.normal(0.5, 0.04, size=(2, len(corner)))
    lon, lat = Grid(SIMULATED_BOX, _SIDE, _SIDE).place(corner, jitter[0], jitter[1])
    day, share = np.divmod(rng.integers(30 * 86_400, size=trips) / 86_400, 1)
    hour = np.interp(share, np.cumsum([0, *_HOURLY]) / sum(_HOURLY), np.arange(25))
    seconds = (_FIRST_DAY + 86_400 * day + 3600 * hour).astype(np.int64)[trip] + 30 * step
    return pl.DataFrame(
        {
            "trajectory_id": trip,
            "user_id": rng.integers(max(trips // 3, 1), size=trips)[trip],
            "timestamp": pl.Series(seconds * 1000).cast(pl.Datetime("ms")),
            "lat": lat.round(6),
            "lon": lon.round(6),
        }
    ).sort("trajectory_id", "timestamp")


def simulate_roads() -> dict[str, object]:
    """Return the streets of the city that `simulate_city` simulates.

    Returns:
        A GeoJSON feature collection with a line for each block. Save it with `json.dump`.
    """
    start, end, avenue, built = _blocks()
    corners = np.column_stack(Grid(SIMULATED_BOX, _SIDE, _SIDE).place(np.arange(_SIDE**2))).round(6)
    features = [
        {
            "type": "Feature",
            "properties": {"highway": "primary" if avenue[block] else "residential"},
            "geometry": {
                "type": "LineString",
                "coordinates": corners[[start[block], end[block]]].tolist(),
            },
        }
        for block in np.flatnonzero(built)
    ]
    return {"type": "FeatureCollection", "features": features}


def _blocks() -> tuple[Ints, Ints, Mask, Mask]:
    """Return the edges of the simulated street lattice, each of which joins two adjacent corners.

    The arrays give each edge's two corners, whether it is on an avenue, and whether it is built,
    which it is unless it crosses the river without a bridge.
    """
    corners = np.arange(_SIDE**2).reshape(_SIDE, _SIDE)
    start = np.concatenate([corners[:, :-1].ravel(), corners[:-1].ravel()])
    end = np.concatenate([corners[:, 1:].ravel(), corners[1:].ravel()])
    row, column = np.divmod(start, _SIDE)
    northward = end - start == _SIDE
    avenue = np.where(northward, column, row) % 6 == 0
    return start, end, avenue, ~(northward & (row == _RIVER) & ~np.isin(column, _BRIDGES))


def _routes(rng: np.random.Generator) -> Ints:
    """Return, for each goal and corner, the next corner on the quickest way to the goal."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    start, end, avenue, built = _blocks()
    minutes = rng.uniform(0.9, 1.1, len(start)) * np.where(avenue, 0.45, 1.0)
    streets = csr_matrix((minutes[built], (start[built], end[built])), shape=(_SIDE**2, _SIDE**2))
    _, predecessors = dijkstra(streets, directed=False, return_predecessors=True)
    return predecessors.astype(np.int64)
