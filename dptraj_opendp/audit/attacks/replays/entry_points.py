"""Make a release through each entry point of the package, and return all that it publishes."""

from __future__ import annotations

import shutil
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import attrs
import polars as pl
from opendp.measures import approximate, max_divergence, zero_concentrated_divergence
from opendp.mod import Measurement

from dptraj_opendp import api, io
from dptraj_opendp.audit.attacks.replays import malformed
from dptraj_opendp.audit.attacks.replays.data_sets import DataSet
from dptraj_opendp.audit.attacks.replays.layouts import PARQUET, FileLayout, as_table
from dptraj_opendp.audit.attacks.subject import Arguments
from dptraj_opendp.audit.tool.frames import Frame
from dptraj_opendp.core.domains import trajectories_space
from dptraj_opendp.releases import flow, mechanism
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.releases.reporter import Reporter
from dptraj_opendp.releases.sources import Files
from dptraj_opendp.synopsis.methods import Paper
from dptraj_opendp.synopsis.value import Synopsis, load_synopsis

Command = Callable[[Sequence[str]], str]
"""A command runs `dptraj` in this process on some arguments, and returns its standard output."""

Run = Callable[[DataSet], "PublicOutput"]
"""A run makes one release from a data set."""


class PublicOutput(NamedTuple):
    """This is all that one run publishes: its synopsis, its printed text, and everything else.

    `schema` is the one that it read under, if any.
    """

    synopsis: Synopsis
    printed: str
    rest: object = None
    schema: io.Schema | None = None


@attrs.frozen
class ViaMeasurement:
    """This entry point invokes the OpenDP measurement itself, built for inputs `units` apart."""

    units: int = 1
    schema: None = None

    def measurement(self, plan: Plan) -> Measurement:
        """Build a plan's OpenDP measurement, calibrated for inputs that are `units` apart."""
        if self.units == 1:
            return plan.measurement()
        settings = _settings(plan)
        epsilon, rho = settings.pop("epsilon", None), settings.pop("rho", None)
        pure = max_divergence() if plan.delta is None else approximate(max_divergence())
        measure = pure if rho is None else zero_concentrated_divergence()
        space = trajectories_space("user" if plan.by_user else "trajectory")
        settings |= {"budget": epsilon or rho, "d_in": self.units}
        return mechanism.make_dptraj(*space, measure, **settings)

    def prepare(self, plan: Plan, first: DataSet, folder: Path) -> Run:
        """Return a function that releases any data set through one and the same measurement."""
        measurement = self.measurement(plan)

        def run(data: DataSet) -> PublicOutput:
            synopsis = flow.release(measurement, data.trips)
            return PublicOutput(synopsis, synopsis.ledger.guarantee)

        return run


@attrs.frozen
class ViaCall:
    """This entry point calls `synthesize` on a table.

    Attributes:
        shuffled: Whether the table's rows are in a random order, with text ids.
        convert: Turns the table into the kind of frame that is passed.
        sampling: More arguments, for the generator.
        schema: Whether to read under a schema, which is drafted from the first data set.
    """

    shuffled: bool = False
    convert: Callable[[pl.DataFrame], object] = pl.DataFrame
    sampling: Arguments = attrs.Factory(dict)
    schema: bool = False

    def prepare(self, plan: Plan, first: DataSet, folder: Path) -> Run:
        """Return a function that calls `synthesize` on a data set, with the plan's settings.

        If a schema is wanted, it is drafted once, from the data set `first`.
        """
        schema = io.guess_schema(self._table(first)) if self.schema else None
        options = None if schema is None else io.ReadOptions(schema=schema)

        def run(data: DataSet) -> PublicOutput:
            settings = _settings(plan) | self.sampling
            result = api.synthesize(self._table(data), options=options, **settings)
            table, synopsis = result.table, result.synopsis
            whole = table.collect() if isinstance(table, pl.LazyFrame) else table
            rest = whole, getattr(table, "attrs", None), result[2:]
            return PublicOutput(synopsis, synopsis.ledger.guarantee, rest, schema)

        return run

    def _table(self, data: DataSet) -> Frame:
        """Return a data set as a frame, with one more column that must not reach the output."""
        table = as_table(data.trips, self.shuffled, numbers=not self.shuffled)
        table = malformed.with_rows(table) if data.malformed else table
        return self.convert(table.with_columns(fare=pl.col("lon").rank()))


@attrs.frozen
class ViaFiles:
    """This entry point writes the data to files, and runs the command or the library on them.

    Attributes:
        command: Runs `dptraj`. Without it, the library makes the synopsis and nothing more.
        output: The suffix of the command's output file.
        sampling: More options of the command, for the generator.
        save: Whether every run saves its synopsis, and not only the one that is recorded.
        schema: A schema to read under, or True to draft one from the first data set.
    """

    layout: FileLayout
    command: Command | None = None
    output: str = "csv"
    sampling: Arguments = attrs.Factory(dict)
    save: bool = True
    schema: io.Schema | bool = False

    def prepare(self, plan: Plan, first: DataSet, folder: Path) -> Run:
        """Return a function that releases any data set, and keeps its files in `folder`."""
        options, schema = self.layout.options, self.schema or None
        if schema is True:
            schema = io.guess_schema(self._write(first, folder / "in"), io.ReadOptions(**options))
        if schema is not None:
            schema.save(folder / "schema.toml")
            options = {"schema": folder / "schema.toml"}

        def run(data: DataSet) -> PublicOutput:
            inputs = self._write(data, folder / "in")
            if self.command is None:
                synopsis = flow.run(plan, Files(inputs, io.ReadOptions(**options)), Reporter())
                return PublicOutput(synopsis, synopsis.ledger.guarantee, None, schema)
            out = _emptied(folder / "out")
            path = (out if self.save else folder) / "saved.synopsis"
            saving = {} if path.exists() else {"save_synopsis": path}
            flags = options | self.sampling | saving | {"output": out / f"trips.{self.output}"}
            printed = self.command(["synthesize", *inputs, *_flags(plan, flags)])
            lines = [line for line in printed.splitlines() if self.save or str(path) not in line]
            written = {file.name: _contents(file) for file in sorted(out.iterdir())}
            return PublicOutput(load_synopsis(path), "\n".join(lines), written, schema)

        return run

    def _write(self, data: DataSet, folder: Path) -> list[str]:
        """Replace the contents of `folder` by a data set, and return the paths to read."""
        table = as_table(data.trips, self.layout.shuffled, self.layout.numbers)
        typed = data.malformed and (self.layout is PARQUET or isinstance(self.schema, io.Schema))
        table = malformed.with_rows(table) if typed else table
        self.layout.write(table, _emptied(folder) / self.layout.inputs[0])
        if data.malformed and not typed:
            malformed.spoil(min(path for path in folder.rglob("*") if path.is_file()))
        return [str(folder / name) for name in self.layout.inputs]


def _settings(plan: Plan) -> Arguments:
    """Return the fields of a plan that are not at their defaults."""
    return attrs.asdict(plan, recurse=False, filter=lambda field, value: value != field.default)


def _flags(plan: Plan, more: Arguments) -> list[str]:
    """Convert a plan and `more` options to command-line flags for `dptraj synthesize`."""
    settings = _settings(plan)
    box, method, grid = (settings.pop(name, None) for name in ("box", "method", "grid"))
    settings |= {"bbox": box, "planar": box.planar, "method": method.name}
    settings["grid"] = "{}x{}".format(*grid) if isinstance(grid, tuple) else grid
    settings["split_gap"] = plan.split_gap and f"{plan.split_gap / 60:g}m"
    settings |= attrs.asdict(method) if isinstance(method, Paper) else {"order": method.order}
    return [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name, value in (settings | more).items()
        if value is not None and value is not False
    ]


def _emptied(folder: Path) -> Path:
    """Make a folder anew, with nothing in it, and return it."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    return folder


def _contents(path: Path) -> object:
    """Return a file's content for comparison, without ZIP timestamps or Parquet row groups."""
    if path.suffix == ".parquet":
        return pl.read_parquet(path), pl.read_parquet_metadata(path)
    if path.suffix != ".synopsis":
        return path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        members = [(m.filename, m.comment, m.extra, archive.read(m)) for m in archive.infolist()]
        return archive.comment, members
