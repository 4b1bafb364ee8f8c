"""List the releases that are replayed: every claim and unit, every size, and every entry point."""

from __future__ import annotations

import importlib.util
from collections.abc import Iterator
from functools import partial
from itertools import chain, product
from typing import Final

import attrs
import polars as pl

from dptraj_opendp.audit.attacks.replays import layouts, schemas, sequences
from dptraj_opendp.audit.attacks.replays.entry_points import (
    Command,
    ViaCall,
    ViaFiles,
    ViaMeasurement,
)
from dptraj_opendp.audit.attacks.replays.examine import ReplayCase
from dptraj_opendp.audit.attacks.replays.sequences import (
    from_nothing,
    from_one,
    needing_schema,
    no_users,
    spread_out,
    unrelated,
    varied,
)
from dptraj_opendp.audit.attacks.subject import (
    CITY,
    EVERYTHING,
    SPLIT_GAP,
    Arguments,
    AuditedMechanism,
    budget_of,
)
from dptraj_opendp.core.data.codes import MAX_ORDER
from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.synopsis.methods import Fitted, Method, Paper

CAP: Final = 3
"""This is the cap on trips per user in most replayed releases that protect users."""

_PURE: Final[Arguments] = {"epsilon": 1.0}
"""This is the usual budget of a replayed release under pure DP."""

_APPROXIMATE: Final[Arguments] = {"epsilon": 3.0, "delta": 1e-7}
"""This is the usual budget of a replayed release under (ε, δ)-DP."""

_ZCDP: Final[Arguments] = {"rho": 0.5}
"""This is the usual budget of a replayed release under zCDP."""

_CAPPED: Final[Arguments] = {"max_trips_per_user": CAP}
"""These are the settings of a release that caps each user's trips, and does not split traces."""

_USERS: Final = _CAPPED | {"split_gap": SPLIT_GAP}
"""These are the settings of a release that splits traces at pauses, and caps each user's trips."""

_WEIGHTED: Final[Arguments] = {"privacy_unit": "user", "split_gap": SPLIT_GAP}
"""A release with these settings splits traces, and weights and clips each user's trips."""

_NATURAL: Final[Arguments] = {"placement": "natural", "seed": 1, "max_length": 30}
"""With these options the generator draws short, seeded trips with "natural" placement."""

_DETAIL: Final[Arguments] = {"detail": True}
"""This is the setting that makes a release also measure maps finer than its grid."""

_TIMES: Final[Arguments] = {"times": "day"}
"""This is the setting that makes a release also measure the times of day of trips."""


def cases(subjects: list[AuditedMechanism], command: Command | None) -> Iterator[ReplayCase]:
    """Yield every release that the audit records and then replays on other data.

    Without a `command`, those that read files stop at the synopsis. Only some take the budget, cap
    and order under audit, since those may leave too little to generate from, or be too costly on a
    large grid. An audit of weighted users replays more releases with that privacy unit.
    """
    budgets = {"ε": _PURE, "(ε, δ)": _APPROXIMATE, "ρ": _ZCDP}
    for subject in subjects:
        method, claim = subject.method, subject.claim
        own = budgets | {"ε" if claim.pure else "(ε, δ)" if claim.delta else "ρ": budget_of(claim)}
        plain, paper = type(method)(), subject.paper
        # The method chooses its own grid where that is affordable.
        free: Arguments = {} if paper and (method.order or 0) > 2 else {"grid": None}
        users = _USERS | {"max_trips_per_user": subject.cap or CAP}
        yield from _completed(method, own["ε"], _claims_and_units(paper, free, own, users))
        yield from _completed(method, _PURE, _weighted_users(paper, command))
        if subject.weighted:
            yield from _completed(method, _PURE, _more_weighted_users(free, own))
        yield from _completed(plain, _PURE, _sizes_of_method(paper))
        entry_points = chain(_the_call(paper, free), _the_command(paper, free, command))
        yield from _completed(method, _PURE, entry_points)
        if subject is subjects[0]:
            yield from _completed(plain, _PURE, _file_formats())
        if subject is subjects[-1]:
            yield from _completed(plain, _PURE, _shared_sizes())


def _completed(method: Method, pure: Arguments, some: Iterator[ReplayCase]) -> Iterator[ReplayCase]:
    """Fill in each replay case's default box, method, grid and pure-DP budget (`pure`)."""
    # A high order needs a grid of one row, to stay within the limit on a table.
    usual = {"box": CITY, "method": method, "grid": (1 if (method.order or 0) > 3 else 4, 5)}
    for case in some:
        settings = usual | ({} if "rho" in case.settings else pure) | case.settings
        yield attrs.evolve(case, name=f"{method.name}: replay, {case.name}", settings=settings)


def _claims_and_units(
    paper: bool, free_grid: Arguments, budgets: dict[str, Arguments], users: Arguments
) -> Iterator[ReplayCase]:
    """Yield replay cases for pure DP, (ε, δ)-DP and zCDP, with trips and with capped users.

    Some have a given grid, and some let the method choose. Others add a period, fine maps and
    times, or start from no data.
    """
    extras = {"ε, users": EVERYTHING, "(ε, δ), trips": _DETAIL, "ρ, users": _TIMES}
    for symbol, unit in product(budgets, ("trips", "users")):
        name, settings = f"{symbol}, {unit}", budgets[symbol] | (users if unit == "users" else {})
        # Once it is converted, (ε, δ) takes the same code as ρ, so it needs fewer data sets.
        usual = spread_out if symbol == "(ε, δ)" else varied
        longest = name == ("ε, users" if paper else "ρ, trips")
        yield ReplayCase(name, settings, sequences.every_neighbour if longest else usual)
        if not paper or name == "ε, trips":
            settings = settings | free_grid | extras.get(name, {})
            data = spread_out if name in extras else usual
            yield ReplayCase(f"{name}, its own grid", settings, data)
    if paper:
        period = {"period": "2023-11-16/2023-11-21T12:00", "timezone": "Asia/Tokyo"}
        yield ReplayCase("a period", users | period, varied)
        yield ReplayCase("detail and times", EVERYTHING | budgets["ρ"] | users)
    else:
        yield ReplayCase("detail and times", EVERYTHING, varied)
        yield ReplayCase("no data, low noise, detail and times", EVERYTHING, from_nothing, sign=-1)
    yield ReplayCase("no data, low noise", free_grid, from_nothing, sign=-1)
    yield ReplayCase("no data, high noise", free_grid | budgets["ρ"], from_nothing, sign=1)


def _weighted_users(paper: bool, command: Command | None) -> Iterator[ReplayCase]:
    """Yield the cases of weighted and clipped users that every audit replays."""
    # The data sets have few users, so only a large budget leaves the planner any choice.
    budget = {"epsilon": 50.0} if paper else {"rho": 50.0} | EVERYTHING
    yield ReplayCase("weighted users", _WEIGHTED | budget)
    if paper:
        files, settings = ViaFiles(layouts.SHUFFLED_PARQUET, command), _ZCDP | _WEIGHTED | _CAPPED
        yield ReplayCase("weighted users, in shards", settings, unrelated, files, shard_points=600)


def _more_weighted_users(grid: Arguments, budgets: dict[str, Arguments]) -> Iterator[ReplayCase]:
    """Yield the cases of weighted and clipped users that only an audit of that unit replays."""
    pure, approximate, zcdp = (_WEIGHTED | budget for budget in budgets.values())
    yield ReplayCase("ε, weighted users", pure | grid, varied)
    yield ReplayCase("(ε, δ), weighted users", approximate | grid, varied)
    yield ReplayCase("ρ, weighted users", zcdp | grid, sequences.every_neighbour)
    yield ReplayCase("weighted users, no data, low noise", zcdp, from_nothing, sign=-1)
    yield ReplayCase("weighted users, no data, high noise", zcdp, from_nothing, sign=1)
    yield ReplayCase("weighted users, 2 apart", pure | EVERYTHING, entry=ViaMeasurement(2))
    settings = zcdp | {"max_trips_per_user": 70_000}
    yield ReplayCase("weighted users, K = 70,000", settings, sequences.heavy_user)
    yield ReplayCase("weighted users, the call", approximate, unrelated, ViaCall())
    yield ReplayCase("weighted users, none named", approximate, no_users, ViaCall())


def _sizes_of_method(paper: bool) -> Iterator[ReplayCase]:
    """Yield replay cases with extreme grids, orders and budgets, on which a method may branch.

    They are for the `Paper` method if `paper`, and otherwise for `Fitted`.
    """
    yield ReplayCase("one cell", {"grid": 1})
    yield ReplayCase("ε = 1e9", {"epsilon": 1e9})
    yield ReplayCase("ρ = 1e-8", {"rho": 1e-8})
    if paper:
        uniform = Paper(order=3, level_split="uniform")
        deepest: Method = Paper(order=MAX_ORDER, level_split="geometric", tree_share=0.9)
        yield ReplayCase("order 1, 65,792 cells", {"method": Paper(order=1), "grid": (256, 257)})
        yield ReplayCase("order 3", _ZCDP | {"method": uniform, "grid": 24})
    else:
        deepest = Fitted(order=MAX_ORDER)
        yield ReplayCase("order 1", {"method": Fitted(order=1)})
        yield ReplayCase("most zones and contexts", {"epsilon": 1e5, "grid": 100})
        yield ReplayCase("its finest grid and maps", {"rho": 1e12, "grid": None} | EVERYTHING)
        yield ReplayCase("66,049 cells", {"grid": 257, "epsilon": 100.0})
    settings = {"epsilon": 1e5, "method": deepest, "grid": (1, 12 if paper else 30)}
    yield ReplayCase(f"order {MAX_ORDER}", settings)
    yield ReplayCase("2 units apart", {} if paper else _DETAIL, entry=ViaMeasurement(2))
    for symbol, budget in [("ε", _PURE)] if paper else [("ε", _PURE), ("ρ", _ZCDP)]:
        settings = budget | {"grid": (1, 256)}
        yield ReplayCase(f"{symbol}, a path of over 2^20 cells", settings, sequences.long_paths)


def _shared_sizes() -> Iterator[ReplayCase]:
    """Yield replay cases with extreme budgets, caps, boxes and data, which any method meets."""
    planar, free_grid = Box(-4e5, 0, 6e5, 2e5, planar=True), {"grid": None}
    yield ReplayCase("ε = 1e-6, a planar box", {"epsilon": 1e-6, "box": planar})
    # These two share an ε or a δ with the usual claim, in case a conversion is cached by only one.
    yield ReplayCase("ε = 3 with δ = 1e-15", {"epsilon": 3.0, "delta": 1e-15})
    yield ReplayCase("ε = 0.01 with δ = 1e-7", {"epsilon": 0.01, "delta": 1e-7})
    yield ReplayCase("ε = 30 with δ = 0.01", {"epsilon": 30.0, "delta": 0.01})
    yield ReplayCase("ρ = 1e6, a cap of 1, no gap", {"rho": 1e6, "max_trips_per_user": 1})
    yield ReplayCase("a cap of 300", _ZCDP | _USERS | {"max_trips_per_user": 300})
    yield ReplayCase("across the antimeridian", _USERS | {"box": Box(170, -20, 190, -10)})
    settings = _USERS | {"max_trips_per_user": 70_000}
    yield ReplayCase("a cap of 70,000", settings, sequences.heavy_user)
    yield ReplayCase("5 units apart", _APPROXIMATE | _USERS, entry=ViaMeasurement(5))
    yield ReplayCase("1,000 units apart", _ZCDP | free_grid, entry=ViaMeasurement(1000))
    yield ReplayCase("1,100,000 traces", free_grid | EVERYTHING, sequences.large(1_100_000, 1.1))


def _the_call(paper: bool, free_grid: Arguments) -> Iterator[ReplayCase]:
    """Yield the cases that go through `synthesize`, from a table to a table."""
    yield ReplayCase("the call", free_grid, sequences.guessable, ViaCall())
    call = ViaCall(shuffled=True, convert=pl.LazyFrame, sampling=_NATURAL, schema=paper)
    settings, data = _APPROXIMATE | _USERS, needing_schema if paper else unrelated
    yield ReplayCase("the call, users, in shards", settings, data, call, shard_points=600)
    yield ReplayCase("the call, one trace, low noise", _ZCDP, from_one, ViaCall(), sign=-1)
    if not paper:
        settings = EVERYTHING | _USERS | {"rho": 0.05}
        yield ReplayCase("the call, detail and times", settings, unrelated, ViaCall())
        return
    call = ViaCall(sampling={"size": 100})
    yield ReplayCase("the call, a cap and no users", _USERS, no_users, call)
    if importlib.util.find_spec("pandas") and importlib.util.find_spec("pyarrow"):
        call = ViaCall(shuffled=True, convert=pl.DataFrame.to_pandas)
        yield ReplayCase("the call, pandas", _ZCDP | _USERS, unrelated, call)


def _the_command(paper: bool, grid: Arguments, command: Command | None) -> Iterator[ReplayCase]:
    """Yield the cases that go through `dptraj synthesize`, from files to each output format."""
    name, csv = "the command" if command else "files", partial(ViaFiles, layouts.CSV, command)
    yield ReplayCase(name, grid, sequences.guessable, csv(save=False))
    yield ReplayCase(f"{name}, one trace, low noise", {}, from_one, csv("gpx"), sign=-1)
    files = ViaFiles(layouts.SHUFFLED_PARQUET, command, "parquet", schema=not paper)
    yield ReplayCase(f"{name}, in shards", _ZCDP, unrelated, files, shard_points=600)
    files = ViaFiles(layouts.THREE_CSVS, command, "geojson", _NATURAL, schema=paper)
    settings, data = _APPROXIMATE | _USERS, needing_schema if paper else unrelated
    yield ReplayCase(f"{name}, users, in shards", settings, data, files, shard_points=600)
    if not paper:
        yield ReplayCase(f"{name}, detail and times", EVERYTHING | _USERS, unrelated, csv())
        return
    yield ReplayCase(f"{name}, times", _TIMES, unrelated, csv("csv", {"point_interval": "20s"}))
    yield ReplayCase(f"{name}, a cap and no users", _USERS, no_users, csv("dat", {"size": 100}))
    files = ViaFiles(layouts.PARQUET, command)
    yield ReplayCase(f"{name}, 270,000 traces", _CAPPED, sequences.large(270_000, 4.5), files)


def _file_formats() -> Iterator[ReplayCase]:
    """Yield a replay case for each file format and layout in which traces can be read.

    Most that read under a schema are also replayed with malformed records.
    """
    for schema, settings, group in (
        (False, {}, (layouts.CSV, layouts.THREE_CSVS, layouts.WITHOUT_IDS, layouts.LEGS)),
        (False, _USERS, (layouts.CSV, layouts.SHUFFLED_CSV, layouts.PARTITIONS, layouts.JSON_ROWS)),
        (True, {}, (layouts.SHUFFLED_CSV, layouts.WITHOUT_IDS, layouts.LEGS)),
        (True, {}, (layouts.KML, layouts.DAT)),
        (True, _USERS, (layouts.SPREADSHEET, layouts.PARQUET, layouts.JSON_LINES)),
        (True, _USERS, (layouts.ARCHIVE, layouts.GEOJSON, layouts.GPX, layouts.PLT)),
        (True, _CAPPED, (layouts.POLYLINES,)),
    ):
        unit, laps = ("users", 45) if settings else ("trips", 450)
        for layout in group:
            name = f"reading {layout.name}, {unit}{', a schema' if schema else ''}"
            size = 24 if layout in layouts.MANY_FILES else sequences.SIZE // 2
            data = partial(sequences.long_unit, size=size, laps=laps, malformed=schema)
            files = ViaFiles(layout, schema=schema)
            yield ReplayCase(name, settings, data, files, shard_points=400)
    for layout, written in schemas.written_schemas():
        # A period shows whether times are read. A cap would choose by the last bits of the
        # coordinates, which not every format keeps.
        timed = written.point_times
        settings = {"period": "2023-11-18/2027-01-01"} | ({} if timed else {"privacy_unit": "user"})
        data = partial(sequences.small, ends=written.record == "line", timed=timed)
        files = ViaFiles(layout, schema=written)
        yield ReplayCase(f"a written schema: {layout.name}", settings, data, files)
    name, files = "reading a hundred shards", ViaFiles(layouts.SHUFFLED_PARQUET)
    yield ReplayCase(name, _CAPPED, lambda _: [sequences.ELSEWHERE], files, shard_points=11)
    name, files = "reading more units than are remembered", ViaFiles(layouts.THREE_CSVS)
    yield ReplayCase(name, {}, lambda _: [sequences.USUAL], files, shard_points=80)
