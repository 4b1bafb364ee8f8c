"""Draw synthetic trajectories from a synopsis: any number of them, at no privacy cost."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Final, Unpack

import numpy as np
import polars as pl

from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.data.trajectories import CellPaths, Trajectories, spans
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.road_network import Roads, RoadUse
from dptraj_opendp.synopsis.cautions import mostly_noise
from dptraj_opendp.synopsis.fine_maps import FineMaps, fine_maps
from dptraj_opendp.synopsis.methods import Paper
from dptraj_opendp.synopsis.population import estimate_size
from dptraj_opendp.synopsis.value import Synopsis
from dptraj_opendp.synthesis.fitted import FittedModel, fitted_model
from dptraj_opendp.synthesis.paper import PaperModel, paper_model
from dptraj_opendp.synthesis.placement import natural_points
from dptraj_opendp.synthesis.settings import (
    MAX_LENGTH,
    MAX_SIZE,
    Placement,
    SamplingOptions,
    as_date,
    check_sampling,
    period_of,
    uses_maps,
)
from dptraj_opendp.synthesis.streets.ends import ends_by_cell
from dptraj_opendp.synthesis.streets.router import fit_router
from dptraj_opendp.synthesis.timing import Timetable, milliseconds, resampled
from dptraj_opendp.synthesis.walks import Draw, pilot_size

BATCH: Final = 2**18
"""This many trajectories are drawn at once, which bounds memory at any size."""
MAX_WEAK_SIZE: Final = 10**7
"""A synopsis that is mostly noise may set the size of a sample to at most this many trips.

A larger noisy count is refused, since the output would fill a disk. The caller can give a size.
"""
_PAIRS_PILOT: Final = 60_000
"""Up to this many paths are drawn to learn which origin zones send trips to which destinations.

The model of start times is fitted on them. The value was chosen by judgement.
"""


def path_model(
    synopsis: Synopsis, maps: FineMaps | None, max_length: int | None, rng: np.random.Generator
) -> PaperModel | FittedModel:
    """Build the generator of the synopsis's method, which draws paths of cells."""
    if isinstance(synopsis.method, Paper):
        return paper_model(synopsis, max_length or min(max(synopsis.grid.size, 16), MAX_LENGTH))
    sums = None if maps is None else ends_by_cell(synopsis, maps)
    return fitted_model(synopsis, max_length or MAX_LENGTH, rng, sums)


def _batches(
    synopsis: Synopsis, draw: Draw, size: int | None, rng: np.random.Generator
) -> Iterator[CellPaths]:
    """Yield `size` paths from `draw` in batches, or by default as many as the noisy count."""
    if size is None:
        size = round(estimate_size(synopsis.answers)[0])
        if size > (MAX_WEAK_SIZE if mostly_noise(synopsis) else MAX_SIZE):
            raise InvalidArgument(
                f"the estimate of {size:,} trajectories is mostly noise: ask for a size"
            )
    for done in range(0, max(size, 1), BATCH):
        runtime.report("generate", done, size)
        yield draw(min(BATCH, size - done), rng)


def sample_batches(
    synopsis: Synopsis,
    size: int | None = None,
    *,
    roads: Roads | None = None,
    use: RoadUse | None = None,
    **options: Unpack[SamplingOptions],
) -> Iterator[pl.DataFrame]:
    """Yield tables that each hold whole trajectories, with the arguments of `dptraj_opendp.sample`.

    `roads` has been read already, and `use` is filled in as trips are routed on it. Each stage has
    its own random generator, so that turning one off does not change the others.
    """
    period = period_of(synopsis, options.get("times"))
    detail = uses_maps(synopsis, options.get("detail"))
    check_sampling(size, options, period)
    seed, placement = options.get("seed"), options.get("placement", "centre")
    maps = fine_maps(synopsis)
    rng = np.random.default_rng(seed)
    placing, timing, routing = (
        np.random.default_rng(None if seed is None else [seed, n]) for n in (1, 2, 3)
    )
    model = path_model(synopsis, maps, options.get("max_length"), rng)
    router = fit_router(synopsis, maps, model.draw, placing) if detail and maps else None
    timetable = None
    if period is not None:
        pairs = model.draw(pilot_size(model.draw, _PAIRS_PILOT), timing)
        timetable = Timetable.of(synopsis, period, as_date(options.get("start_date")), pairs)
    timezone = None if timetable is None else timetable.query.timezone

    def place(paths: CellPaths, how: Placement, rng: np.random.Generator) -> Iterable[Trajectories]:
        return [_in_cells(paths, how, rng)] if router is None else router.lines(paths, rng)

    def stamp(lines: Trajectories, effort: Floats | None = None) -> Trajectories:
        return lines if timetable is None else timetable.stamp(lines, timing, effort)

    batches = _batches(synopsis, model.draw, size, rng)
    trips: Iterator[Trajectories]
    if roads is None:
        trips = (stamp(lines) for paths in batches for lines in place(paths, placement, placing))
    else:
        from dptraj_opendp.synthesis.roads.stage import RoadStage

        def pilot(count: int) -> Iterable[Trajectories]:
            return place(model.draw(pilot_size(model.draw, count), routing), "natural", routing)

        stage = RoadStage.of(synopsis, roads, pilot if router else None, model.size, routing)
        references = (
            lines if router or placement == "natural" else stage.centred_off_roads(lines, paths)
            for paths in batches
            for lines in place(paths, "natural", placing)
        )
        total = model.size if size is None else size
        trips = stage.trips(references, total, stamp, timezone, use or RoadUse())
    if interval := options.get("point_interval"):
        trips = (part for lines in trips for part in resampled(lines, synopsis.grid.box, interval))

    done = 0
    for piece in trips:
        yield _table(piece, done, timezone)
        done += len(piece)


def _in_cells(paths: CellPaths, placement: Placement, rng: np.random.Generator) -> Trajectories:
    """Return lines with one point in each cell of the paths, placed as `placement` says."""
    if placement == "natural":
        return Trajectories(*natural_points(paths, rng), paths.offsets)
    x, y = paths.grid.place(np.arange(paths.grid.size))
    return Trajectories(x[paths.cells], y[paths.cells], paths.offsets)


def _table(trips: Trajectories, first: int, timezone: str | None) -> pl.DataFrame:
    """Return the trips as a table with a row for each point, numbering them from `first`."""
    sizes = trips.lengths
    ids, steps = np.repeat(np.arange(len(sizes)) + first, sizes), spans(0 * sizes, sizes)
    table = pl.DataFrame({"trajectory_id": ids, "step": steps, "lon": trips.x, "lat": trips.y})
    if trips.times is None or timezone is None:
        return table
    instants = pl.Series(milliseconds(trips.times)).cast(pl.Datetime("ms", "UTC"))
    return table.with_columns(timestamp=instants.dt.convert_time_zone(timezone))
