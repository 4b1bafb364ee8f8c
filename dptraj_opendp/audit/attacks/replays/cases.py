"""The releases that are replayed: every claim and unit, every size, and every entry point."""

from __future__ import annotations

import importlib.util
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any, Final

import attrs
import polars as pl

from dptraj_opendp.audit.attacks.replays import layouts, lineups, schemas
from dptraj_opendp.audit.attacks.replays.examine import Case
from dptraj_opendp.audit.attacks.replays.routes import Call, Command, FromFiles, InOpenDP, Route
from dptraj_opendp.audit.attacks.subject import EVERYTHING, SPLIT_GAP
from dptraj_opendp.audit.tool.bounds import Claim
from dptraj_opendp.core.data.codes import MAX_ORDER
from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.synopsis.methods import Fitted, Method, Paper

Settings = dict[str, Any]

CITY: Final = Box(11.0, 47.0, 11.08, 47.06)
CAP: Final = 3

_DETAIL: Final[Settings] = {"detail": True}
_TIMES: Final[Settings] = {"times": "day"}
_NATURAL: Final[Settings] = {"placement": "natural", "seed": 1, "max_length": 30}
_MANY_FILES: Final = (
    layouts.PARTITIONS,
    layouts.ARCHIVE,
    layouts.WITHOUT_IDS,
    layouts.GPX,
    layouts.PLT,
)
_SHARDS: Final[Settings] = {"shard_points": 600}


@attrs.frozen
class _Cases:
    """Builds the cases of one method. `claim` takes the place of the usual claim of its kind."""

    method: Method
    claim: Claim
    cap: int
    command: Command | None

    @property
    def claims(self) -> dict[str, Settings]:
        claims: dict[str, Settings] = {
            "ε": {"epsilon": 1.0},
            "(ε, δ)": {"epsilon": 3.0, "delta": 1e-7},
            "ρ": {"rho": 0.5},
        }
        own: Settings = {self.claim.quantity: self.claim.loss}
        if self.claim.delta:
            return claims | {"(ε, δ)": own | {"delta": self.claim.delta}}
        return claims | {"ρ" if "rho" in own else "ε": own}

    @property
    def paper(self) -> bool:
        return isinstance(self.method, Paper)

    @property
    def users(self) -> Settings:
        return {"max_trips_per_user": self.cap, "split_gap": SPLIT_GAP}

    @property
    def grid(self) -> Settings:
        """A high order needs a grid of one row, to stay within the limit on a table."""
        return {"grid": (1 if (self.method.order or 0) > 3 else 4, 5)}

    @property
    def own_grid(self) -> Settings:
        """The grid that the method takes when it is given none, where that is affordable."""
        return self.grid if self.paper and (self.method.order or 0) > 2 else {"grid": None}

    def case(
        self, name: str, route: Route, lineup: lineups.Lineup, settings: Settings, **more: Any
    ) -> Case:
        budget = {} if settings.keys() & {"epsilon", "rho"} else self.claims["ε"]
        given: Settings = {"box": CITY, "method": self.method} | self.grid | budget | settings
        usual = self.cap if "privacy_unit" in given else None
        crowds = partial(lineup, given.get("max_trips_per_user", usual))
        name = f"{self.method.name}: replay, {name}"
        return Case(name, lambda: Plan(**given), route, crowds, **more)

    def in_opendp(self) -> Iterator[Case]:
        """Every claim at both units, on a given grid and on the method's own."""
        route, units = InOpenDP(), {"trips": {}, "users": self.users}
        extras = {("ε", "users"): EVERYTHING, ("(ε, δ)", "trips"): _DETAIL, ("ρ", "users"): _TIMES}
        longest = ("ε", "users") if self.paper else ("ρ", "trips")
        for symbol, unit in product(self.claims, units):
            name, settings = f"{symbol}, {unit}", self.claims[symbol] | units[unit]
            lineup = lineups.thorough if (symbol, unit) == longest else lineups.varied
            # Past its conversion, (ε, δ) is ρ.
            lineup = lineups.rough if symbol == "(ε, δ)" else lineup
            yield self.case(name, route, lineup, settings)
            if not self.paper or (symbol, unit) == ("ε", "trips"):
                more = extras.get((symbol, unit), {})
                lineup = lineups.rough if more or symbol == "(ε, δ)" else lineups.varied
                yield self.case(
                    f"{name}, its own grid", route, lineup, settings | self.own_grid | more
                )
        if self.paper:
            settings = self.users | {
                "period": "2023-11-16/2023-11-21T12:00",
                "timezone": "Asia/Tokyo",
            }
            yield self.case("a period", route, lineups.varied, settings)
        settings = EVERYTHING | (self.claims["ρ"] | self.users if self.paper else {})
        lineup = lineups.rough if self.paper else lineups.varied
        yield self.case("detail and times", route, lineup, settings)
        for name, lean, settings in (
            ("low noise", -1, self.own_grid),
            ("high noise", 1, self.own_grid | self.claims["ρ"]),
            *[("low noise, detail and times", -1, EVERYTHING)] * (not self.paper),
        ):
            yield self.case(f"no data, {name}", route, lineups.from_nothing, settings, lean=lean)

    def of_weighted_users(self, thorough: bool) -> Iterator[Case]:
        """Users who are weighed down and clipped. An audit of that unit replays more of them."""
        route, (pure, approximate, zcdp) = InOpenDP(), self.claims.values()
        users: Settings = {"privacy_unit": "user", "split_gap": SPLIT_GAP}
        # A made-up town has few users, so only a large budget leaves the planner any choice.
        settings = users | ({"epsilon": 50.0} if self.paper else {"rho": 50.0} | EVERYTHING)
        yield self.case("weighted users", route, lineups.rough, settings)
        if self.paper:
            files = FromFiles(layouts.SHUFFLED_PARQUET, command=self.command)
            settings = zcdp | users | {"max_trips_per_user": self.cap}
            yield self.case("weighted users, in shards", files, lineups.brief, settings, **_SHARDS)
        if not thorough:
            return
        for symbol, claim in self.claims.items():
            lineup = lineups.thorough if symbol == "ρ" else lineups.varied
            yield self.case(
                f"{symbol}, weighted users", route, lineup, claim | users | self.own_grid
            )
        for lean in (-1, 1):
            name = f"weighted users, no data, {'low' if lean < 0 else 'high'} noise"
            yield self.case(name, route, lineups.from_nothing, zcdp | users, lean=lean)
        lineup = partial(lineups.rough, units=2)
        yield self.case("weighted users, 2 apart", InOpenDP(2), lineup, pure | users | EVERYTHING)
        settings = zcdp | users | {"max_trips_per_user": 70_000}
        yield self.case("weighted users, K = 70,000", route, lineups.greedy, settings)
        settings = approximate | users
        yield self.case("weighted users, the call", Call(), lineups.brief, settings)
        yield self.case("weighted users, none named", Call(), lineups.no_users, settings)

    def at_its_sizes(self) -> Iterator[Case]:
        """What the method's own code may branch on."""
        route, zcdp, strong = InOpenDP(), self.claims["ρ"], {"epsilon": 1e5}
        sizes: dict[str, Settings] = {
            "one cell": {"grid": 1},
            "ε = 1e9": {"epsilon": 1e9},
            "ρ = 1e-8": {"rho": 1e-8},
        }
        if self.paper:
            deepest = Paper(order=MAX_ORDER, level_split="geometric", tree_share=0.9)
            sizes |= {
                "order 1, 65,792 cells": {"method": Paper(order=1), "grid": (256, 257)},
                "order 3": zcdp | {"method": Paper(order=3, level_split="uniform"), "grid": 24},
                f"order {MAX_ORDER}": strong | {"method": deepest, "grid": (1, 12)},
            }
        else:
            sizes |= {
                "order 1": {"method": Fitted(order=1)},
                f"order {MAX_ORDER}": strong | {"method": Fitted(order=MAX_ORDER), "grid": (1, 30)},
                "most zones and contexts": strong | {"grid": 100},
                "its finest grid and maps": {"rho": 1e12, "grid": None} | EVERYTHING,
                "66,049 cells": {"grid": 257, "epsilon": 100.0},
            }
        for name, settings in sizes.items():
            yield self.case(name, route, lineups.rough, settings)
        lineup = partial(lineups.rough, units=2)
        yield self.case("2 units apart", InOpenDP(2), lineup, {} if self.paper else _DETAIL)
        for symbol in ("ε",) if self.paper else ("ε", "ρ"):
            name, settings = f"{symbol}, a path of over 2^20 cells", self.claims[symbol]
            yield self.case(name, route, lineups.marathon, settings | {"grid": (1, 256)})

    def at_shared_sizes(self) -> Iterator[Case]:
        """Budgets, caps, boxes and data, which both methods meet in the same code."""
        route, _, approximate, zcdp = InOpenDP(), *self.claims.values()
        sizes: dict[str, Settings] = {
            "ε = 1e-6, a planar box": {"epsilon": 1e-6, "box": Box(-4e5, 0, 6e5, 2e5, planar=True)},
            # Each shares a half of the usual claim, in case a conversion is remembered by that.
            "ε = 3 with δ = 1e-15": {"epsilon": 3.0, "delta": 1e-15},
            "ε = 0.01 with δ = 1e-7": {"epsilon": 0.01, "delta": 1e-7},
            "ε = 30 with δ = 0.01": {"epsilon": 30.0, "delta": 0.01},
            "ρ = 1e6, a cap of 1, no gap": {"rho": 1e6, "max_trips_per_user": 1},
            "a cap of 300": zcdp | self.users | {"max_trips_per_user": 300},
            "across the antimeridian": self.users | {"box": Box(170, -20, 190, -10)},
        }
        for name, settings in sizes.items():
            yield self.case(name, route, lineups.rough, settings)
        settings = self.users | {"max_trips_per_user": 70_000}
        yield self.case("a cap of 70,000", route, lineups.greedy, settings)
        for units, settings in ((5, approximate | self.users), (1000, zcdp | self.own_grid)):
            lineup = partial(lineups.rough, units=units)
            yield self.case(f"{units:,} units apart", InOpenDP(units), lineup, settings)
        lineup = partial(lineups.many, size=1_100_000, points=1.1)
        yield self.case("1,100,000 traces", route, lineup, self.own_grid | EVERYTHING)

    def through_the_call(self) -> Iterator[Case]:
        _, approximate, zcdp = self.claims.values()
        yield self.case("the call", Call(), lineups.readable, self.own_grid)
        route = Call(shuffled=True, convert=pl.LazyFrame, sampling=_NATURAL, schema=self.paper)
        lineup, settings = (
            lineups.hostile if self.paper else lineups.brief,
            approximate | self.users,
        )
        yield self.case("the call, users, in shards", route, lineup, settings, **_SHARDS)
        yield self.case("the call, one trace, low noise", Call(), lineups.from_one, zcdp, lean=-1)
        if not self.paper:
            settings = EVERYTHING | self.users | {"rho": 0.05}
            yield self.case("the call, detail and times", Call(), lineups.brief, settings)
            return
        route = Call(sampling={"size": 100})
        yield self.case("the call, a cap and no users", route, lineups.no_users, self.users)
        if importlib.util.find_spec("pandas") and importlib.util.find_spec("pyarrow"):
            route = Call(shuffled=True, convert=pl.DataFrame.to_pandas)
            yield self.case("the call, pandas", route, lineups.brief, zcdp | self.users)

    def through_the_command(self) -> Iterator[Case]:
        _, approximate, zcdp = self.claims.values()
        name, files = (
            "the command" if self.command else "files",
            partial(FromFiles, command=self.command),
        )
        route = files(layouts.CSV, save=False)
        yield self.case(name, route, lineups.readable, self.own_grid)
        route = files(layouts.CSV, output="gpx")
        yield self.case(f"{name}, one trace, low noise", route, lineups.from_one, {}, lean=-1)
        route = files(layouts.SHUFFLED_PARQUET, output="parquet", schema=not self.paper)
        yield self.case(f"{name}, in shards", route, lineups.brief, zcdp, **_SHARDS)
        route = files(layouts.THREE_CSVS, output="geojson", sampling=_NATURAL, schema=self.paper)
        lineup, settings = (
            lineups.hostile if self.paper else lineups.brief,
            approximate | self.users,
        )
        yield self.case(f"{name}, users, in shards", route, lineup, settings, **_SHARDS)
        more: Settings = {"point_interval": "20s"} if self.paper else {}
        settings = _TIMES if self.paper else EVERYTHING | self.users
        route = files(layouts.CSV, sampling=more)
        yield self.case(
            f"{name}, {'times' if more else 'detail and times'}", route, lineups.brief, settings
        )
        if self.paper:
            route = files(layouts.CSV, output="dat", sampling={"size": 100})
            yield self.case(f"{name}, a cap and no users", route, lineups.no_users, self.users)
            lineup = partial(lineups.many, size=270_000, points=4.5)
            settings = {"max_trips_per_user": self.cap}
            yield self.case(f"{name}, 270,000 traces", files(layouts.PARQUET), lineup, settings)

    def from_every_format(self) -> Iterator[Case]:
        """Under a schema, each is replayed with junk. Otherwise it is only counted."""
        capped = {"max_trips_per_user": self.cap}
        for layout, schema, settings in (
            (layouts.CSV, False, {}),
            (layouts.CSV, False, self.users),
            (layouts.THREE_CSVS, False, {}),
            (layouts.SHUFFLED_CSV, False, self.users),
            (layouts.PARTITIONS, False, self.users),
            (layouts.ARCHIVE, True, self.users),
            (layouts.WITHOUT_IDS, False, {}),
            (layouts.LEGS, False, {}),
            (layouts.LEGS, True, {}),
            (layouts.JSON_ROWS, False, self.users),
            (layouts.KML, True, {}),
            (layouts.SHUFFLED_CSV, True, {}),
            (layouts.SPREADSHEET, True, self.users),
            (layouts.PARQUET, True, self.users),
            (layouts.JSON_LINES, True, self.users),
            (layouts.POLYLINES, True, capped),
            (layouts.GEOJSON, True, self.users),
            (layouts.GPX, True, self.users),
            (layouts.PLT, True, self.users),
            (layouts.DAT, True, {}),
            (layouts.WITHOUT_IDS, True, {}),
        ):
            name = (
                f"reading {layout.name}, {'users' if settings else 'trips'}{', a schema' * schema}"
            )
            size = 24 if layout in _MANY_FILES else lineups.USUAL // 2
            lineup = partial(lineups.long_trace, size=size, junk=schema)
            yield self.case(
                name, FromFiles(layout, schema=schema), lineup, settings, shard_points=400
            )
        for layout in schemas.declared_layouts():
            assert layout.declared is not None
            # A period shows whether times are read. A cap would choose by the last bits of the
            # coordinates, which not every format keeps.
            timed = layout.declared.point_times
            settings = {"period": "2023-11-18/2027-01-01"} | (
                {} if timed else {"privacy_unit": "user"}
            )
            lineup = partial(lineups.plain, ends=layout.declared.record == "line", timed=timed)
            route = FromFiles(layout, schema=True)
            yield self.case(f"a written schema: {layout.name}", route, lineup, settings)
        route, name = FromFiles(layouts.SHUFFLED_PARQUET), "reading a hundred shards"
        yield self.case(name, route, lambda _: lineups.brief(None)[1:], capped, shard_points=11)
        route, name = FromFiles(layouts.THREE_CSVS), "reading more units than are remembered"
        yield self.case(name, route, lambda _: lineups.brief(None)[:1], {}, shard_points=80)


def cases(
    methods: list[Method],
    claim: Claim,
    cap: int | None,
    command: Command | None,
    weigh: bool = False,
) -> Iterator[Case]:
    """Every case. Without a `command`, those that read files stop at the synopsis."""
    for method in methods:
        # The budget and cap under audit may be too weak to generate from, and the order too high
        # for a large grid, so only the cases that can bear them take them.
        usual = _Cases(method, Claim("epsilon", 1.0), CAP, command)
        plain = attrs.evolve(usual, method=type(method)())
        yield from attrs.evolve(usual, claim=claim, cap=cap or CAP).in_opendp()
        yield from attrs.evolve(usual, claim=claim if weigh else usual.claim).of_weighted_users(
            weigh
        )
        yield from plain.at_its_sizes()
        yield from usual.through_the_call()
        yield from usual.through_the_command()
        if method is methods[0]:
            yield from plain.from_every_format()
        if method is methods[-1]:
            yield from plain.at_shared_sizes()
