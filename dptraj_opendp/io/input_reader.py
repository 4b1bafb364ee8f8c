"""Read an input whose guarantee starts at its records, with the right parser for each file."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Final

import attrs
import polars as pl

from dptraj_opendp.core.data.grid import Box
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.errors import InvalidArgument, InvalidInput
from dptraj_opendp.core.shards import DEFAULT_MEMORY
from dptraj_opendp.ingest.files import Inputs, Opener, Source, errors_of, unpacked
from dptraj_opendp.ingest.jobs import Job, Piece
from dptraj_opendp.ingest.labelling import Labeller, Task, tasks_of
from dptraj_opendp.ingest.reading import Finisher
from dptraj_opendp.ingest.sharding import Loader, Sharder
from dptraj_opendp.io import gdal
from dptraj_opendp.io.context import ReadContext
from dptraj_opendp.io.guess.columns import NoCoordinates
from dptraj_opendp.io.guess.file import SchemaGuesser, from_options
from dptraj_opendp.io.guess.opening import GuessingOpener
from dptraj_opendp.io.guess.table import guess_table
from dptraj_opendp.io.options import ReadOptions
from dptraj_opendp.io.parse.nested import geojson, gpx, json_lines
from dptraj_opendp.io.parse.text import delimited, research, workbook
from dptraj_opendp.io.parse.typed import frames, ogr, parquet
from dptraj_opendp.io.report import Report
from dptraj_opendp.io.schema.value import Schema
from dptraj_opendp.io.statistics import Statistics, is_planar

READERS: Final[dict[str, Callable[[Source, ReadContext], Iterator[Job]]]] = {
    "csv": delimited.read,
    "xlsx": workbook.read,
    "parquet": parquet.read,
    "jsonl": json_lines.read,
    "geojson": geojson.read,
    "kml": geojson.read,
    "gpx": gpx.read,
    "plt": research.read_plt,
    "dat": research.read_dat,
    **dict.fromkeys(gdal.FORMATS, ogr.read),
}
"""This maps each file format to its reader, which cuts a file into jobs to parse in parallel."""
_TABLE: Final = "the table"
"""Messages use this in place of a file's name when the input is a table in memory."""


class InputReader:
    """This makes one pass over an input: it finds its files, parses them and shards the points.

    A schema among the `options` serves every file, and without one each file's is guessed. A planar
    `box` makes the coordinates planar. `by_user` keeps all of a user's trajectories in one shard,
    and `keep_times` keeps the time of each point.

    Attributes:
        schema: This is the schema that was given, if any.
        schemas: This maps each schema, given or guessed, to the name of its first file.
        context: All files share this context's notes, dates and statistics.
    """

    def __init__(
        self, options: ReadOptions, box: Box | None, by_user: bool = False, keep_times: bool = False
    ) -> None:
        self.schema, self.by_user, self.keep_times = options.schema, by_user, keep_times
        if box is not None and box.planar and self.schema is not None:
            self.schema = attrs.evolve(self.schema, planar=True).checked()
        elif box is not None and box.planar:
            options = attrs.evolve(options, planar=True)
        common, guessed = self.schema or from_options(options), self.schema is None
        self.options, self.schemas = options, {} if guessed else {common: ""}
        self.context = ReadContext(common, statistics=Statistics(box), guessed=guessed)
        self.opener = (GuessingOpener if guessed else Opener)(self.context, common.file_is_record)
        self._contexts: dict[Schema, ReadContext] = {}

    def table(self, table: object) -> Iterator[Task]:
        """Yield the parsing tasks of a table in memory, and guess its schema if none is given."""
        common, notes = self.context.schema, self.context.notes
        if common.user_from is not None:
            mend = "give user_column"
            raise InvalidArgument(f"a table has no file or folder to name its user: {mend}")
        self.opener = Opener(self.context)  # A table is never dropped as a broken file would be.
        with errors_of(_TABLE):
            frame = frames.opened(table)
            schema = self.schema or guess_table(frame.preview(), common, self.options, notes)
            notes.formats["table"] += 1
            context = self._context(schema, _TABLE)
            yield from (Task(job, context, _TABLE) for job in frame.read(context))

    def files(self, inputs: Inputs) -> Iterator[Task]:
        """Yield the parsing tasks of files, globs and folders, and guess any missing schemas."""
        if self.schema is not None and self.schema.format == "table":
            raise InvalidArgument("the schema is for a table in memory: write one for these files")
        guesser, name = SchemaGuesser(self.options, self.context.notes), ""
        given = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
        sources = (each for path in self.opener.find(given) for each in self.opener.sources(path))
        unlocated: dict[str, NoCoordinates] = {}
        suffixes: set[str] = set()
        for number, source in enumerate(sources, 1):
            with self.opener.guard(name := source.name):
                try:
                    schema = self.schema or guesser.schema_of(source)
                except NoCoordinates as error:
                    if Path(name) in map(Path, given):
                        raise
                    unlocated[name] = error
                    continue
                if schema is None:
                    self.context.tell("file", name, source.place, b"", Path())
                    continue
                context = self._context(schema, name)
                suffixes.add(source.place.suffix.lower())
                jobs = READERS[schema.format](source, context) if source.head else ()
                yield from tasks_of(source, number, jobs, context)
        self._pass_over(unlocated, suffixes)
        if not self.schemas:
            with errors_of(name):
                raise InvalidInput("the file is empty: export it again")

    def _pass_over(self, unlocated: dict[str, NoCoordinates], suffixes: set[str]) -> None:
        """Report the files in which no coordinates were found, such as an export's index.

        `unlocated` maps their names to their errors. One is raised if no other file was read, or if
        its file has one of the `suffixes` of those that were, since it is then more likely faulty.
        """
        notes = self.context.notes
        for name, error in unlocated.items():
            if not suffixes or unpacked(Path(name)).suffix.lower() in suffixes:
                with errors_of(name):
                    raise error
            notes.drop("files that were passed over", 1)
            said = "{count} tables without coordinates were passed over, such as {example}"
            notes.warn(said, example=Path(name).name)

    def pieces(self, source: Source) -> Iterator[Piece]:
        """Yield the parsed points of one file, under the given schema.

        The trusted reader in `ingest` calls this for what it cannot parse itself, and only on a
        file that belongs to a single privacy unit, so that a fault here affects no other unit.
        """
        for job in READERS[self.context.schema.format](source, self.context):
            yield job.parse([job.chunk], self.context)

    def shards(
        self, tasks: Iterable[Task], memory: int = DEFAULT_MEMORY
    ) -> Iterator[tuple[Trajectories, pl.DataFrame]]:
        """Run all parsing tasks, and return an iterator over shards of whole trajectories.

        Each shard comes with a table of its trajectories' ids and users. Points beyond `memory`
        bytes are spilled to disk.
        """
        context, dates = self.context, self.context.dates
        labeller = Labeller(self.opener, (self.schema or self.options).same_ids)
        sharder = Sharder(labeller.label(tasks), by_user=self.by_user, memory=memory)
        dates.settle(context.notes, gaps_matter=self.keep_times)
        users, times = "user" in self.columns(), self.keep_times and context.statistics.timed
        loaders: list[Loader] = [partial(dates.resolve, load) for load in sharder.shards()]
        return Finisher(context, users, times, is_planar(context)).all(loaders)

    def report(self, *, times_wanted: bool = False) -> Report:
        """Return the report on how the input was read. Call it after all shards are consumed."""
        return self.context.statistics.report(self.context, self.columns(), times_wanted)

    def columns(self) -> dict[str, str]:
        """Return the name of the column that was read for each role, such as `time` or `user`.

        If files differ, their names for it are joined by commas.
        """
        found: dict[str, dict[str, None]] = {}
        for schema in self.schemas:
            for role, name in (attrs.asdict(schema.columns) | {"user": schema.user_source}).items():
                if name is not None:
                    found.setdefault(role, {})[name] = None
        return {role: ", ".join(names) for role, names in found.items()}

    def _context(self, schema: Schema, name: str) -> ReadContext:
        """Note that the file `name` is read under this schema, and return the context for it."""
        if schema not in self._contexts:
            self.schemas.setdefault(schema, name)
            self._contexts[schema] = attrs.evolve(self.context, schema=schema)
        return self._contexts[schema]
