"""The entry points: each takes a plan and traces, and gives all that it makes public."""

from __future__ import annotations

import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import attrs
import polars as pl
from opendp.measures import approximate, max_divergence, zero_concentrated_divergence
from opendp.mod import Measurement

from dptraj_opendp import api, io
from dptraj_opendp.audit.attacks.replays import junk
from dptraj_opendp.audit.attacks.replays.crowds import Crowd
from dptraj_opendp.audit.attacks.replays.layouts import PARQUET, Layout, as_table
from dptraj_opendp.core.domains import trajectories_space
from dptraj_opendp.releases import flow, mechanism
from dptraj_opendp.releases.owner import Owner
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.releases.sources import Files
from dptraj_opendp.synopsis.methods import Paper
from dptraj_opendp.synopsis.value import Synopsis, load_synopsis

Command = Callable[[Sequence[str]], str]
"""Runs `dptraj` with these arguments in this process, and gives its standard output."""

Run = Callable[[Crowd], "Public"]


class Public(NamedTuple):
    """What a run releases: its synopsis, what it prints for the record, and everything else."""

    synopsis: Synopsis
    printed: str
    rest: Any = None
    schema: io.Schema | None = None


class Route(Protocol):
    """One way from traces to a release."""

    @property
    def schema(self) -> bool | None:
        """Whether it reads under a schema, drafted from the first data set, if it reads at all."""

    def open(self, plan: Plan, first: Crowd) -> AbstractContextManager[Run]:
        """Prepare for any number of runs. `first` is the data set that will be recorded."""


@attrs.frozen
class InOpenDP:
    """The measurement by itself, for inputs that are `units` apart."""

    units: int = 1
    schema: None = None

    def measurement(self, plan: Plan) -> Measurement:
        """A plan's own if `units` is 1, which is all that a plan can ask for."""
        if self.units == 1:
            return plan.measurement()
        settings = _settings(plan)
        epsilon, rho = settings.pop("epsilon", None), settings.pop("rho", None)
        pure = max_divergence() if plan.delta is None else approximate(max_divergence())
        return mechanism.make_dptraj(
            *trajectories_space("user" if plan.by_user else "trajectory"),
            pure if rho is None else zero_concentrated_divergence(),
            budget=epsilon or rho,
            d_in=self.units,
            **settings,
        )

    @contextmanager
    def open(self, plan: Plan, first: Crowd) -> Iterator[Run]:
        measurement = self.measurement(plan)

        def run(crowd: Crowd) -> Public:
            synopsis = flow.release(measurement, crowd.trips)
            return Public(synopsis, synopsis.ledger.guarantee)

        yield run


@attrs.frozen
class Call:
    """`synthesize` on a table. `sampling` are its arguments for the generator."""

    shuffled: bool = False
    convert: Callable[[pl.DataFrame], Any] = pl.DataFrame
    sampling: dict[str, Any] = attrs.Factory(dict)
    schema: bool = False

    def _table(self, crowd: Crowd) -> Any:
        table = as_table(crowd.trips, self.shuffled, numbers=not self.shuffled)
        table = junk.with_rows(table) if crowd.junk else table
        return self.convert(table.with_columns(fare=pl.col("lon").rank()))

    @contextmanager
    def open(self, plan: Plan, first: Crowd) -> Iterator[Run]:
        pinned = io.ReadOptions(schema=io.guess_schema(self._table(first))) if self.schema else None

        def run(crowd: Crowd) -> Public:
            settings = _settings(plan) | self.sampling
            result = api.synthesize(self._table(crowd), options=pinned, **settings)
            table = result.table
            whole = table.collect() if isinstance(table, pl.LazyFrame) else table
            rest = whole, getattr(table, "attrs", None), result[2:]
            return Public(
                result.synopsis,
                result.synopsis.ledger.guarantee,
                rest,
                pinned.schema if pinned else None,
            )

        yield run


@attrs.frozen
class FromFiles:
    """The command from files to its output files, or without one, the library to the synopsis.

    Without `save`, only the run that is recorded saves its synopsis.
    """

    layout: Layout
    command: Command | None = None
    output: str = "csv"
    sampling: dict[str, Any] = attrs.Factory(dict)
    save: bool = True
    schema: bool = False

    @contextmanager
    def open(self, plan: Plan, first: Crowd) -> Iterator[Run]:
        with tempfile.TemporaryDirectory(prefix="dptraj-audit-") as name:
            folder = Path(name)
            options, schema = self.layout.options, self.layout.declared
            if self.schema:
                schema = schema or io.guess_schema(
                    self._write(first, folder / "in"), io.ReadOptions(**options)
                )
                schema.save(folder / "schema.toml")
                options = {"schema": folder / "schema.toml"}

            def run(crowd: Crowd) -> Public:
                inputs = self._write(crowd, folder / "in")
                if self.command is None:
                    synopsis = flow.run(plan, Files(inputs, io.ReadOptions(**options)), Owner())
                    return Public(synopsis, synopsis.ledger.guarantee, None, schema)
                out = _emptied(folder / "out")
                path = (out if self.save else folder) / "saved.synopsis"
                saving = {} if path.exists() else {"save_synopsis": path}
                flags = _flags(
                    options | self.sampling | saving | {"output": out / f"trips.{self.output}"}
                )
                printed = self.command(["synthesize", *inputs, *_plan_flags(plan), *flags])
                lines = [
                    line for line in printed.splitlines() if self.save or str(path) not in line
                ]
                written = {file.name: _contents(file) for file in sorted(out.iterdir())}
                return Public(load_synopsis(path), "\n".join(lines), written, schema)

            yield run

    def _write(self, crowd: Crowd, folder: Path) -> list[str]:
        table = as_table(crowd.trips, self.layout.shuffled, self.layout.numbers)
        typed = crowd.junk and (self.layout is PARQUET or self.layout.declared is not None)
        paths = self.layout.write(junk.with_rows(table) if typed else table, _emptied(folder))
        if crowd.junk and not typed:
            junk.spoil(min(path for path in folder.rglob("*") if path.is_file()))
        return [str(path) for path in paths]


def _settings(plan: Plan) -> dict[str, Any]:
    """The fields that are not at their defaults."""
    return attrs.asdict(plan, recurse=False, filter=lambda field, value: value != field.default)


def _plan_flags(plan: Plan) -> list[str]:
    """Each field of a plan has the flag of its name, but for the box and the method."""
    settings = _settings(plan)
    box, method, grid = (settings.pop(name, None) for name in ("box", "method", "grid"))
    settings |= {"bbox": box, "planar": box.planar, "method": method.name}
    settings["grid"] = "{}x{}".format(*grid) if isinstance(grid, tuple) else grid
    settings["split_gap"] = plan.split_gap and f"{plan.split_gap / 60:g}m"
    own = attrs.asdict(method) if isinstance(method, Paper) else {"order": method.order}
    return _flags(settings | own)


def _flags(settings: dict[str, Any]) -> list[str]:
    return [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name, value in settings.items()
        if value is not None and value is not False
    ]


def _emptied(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    return folder


def _contents(path: Path) -> Any:
    """All of a file, but for the clock in an archive and the row groups of a Parquet file."""
    if path.suffix == ".parquet":
        return pl.read_parquet(path), pl.read_parquet_metadata(path)
    if path.suffix != ".synopsis":
        return path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        members = [(m.filename, m.comment, m.extra, archive.read(m)) for m in archive.infolist()]
        return archive.comment, members
