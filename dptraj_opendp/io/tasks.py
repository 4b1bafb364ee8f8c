"""Walk an input, find each file's schema, and give out the jobs that parse it."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path, PurePath
from typing import Final, NamedTuple

import attrs

from dptraj_opendp.core.errors import InvalidArgument, InvalidInput
from dptraj_opendp.io.files.blame import blamed_on, dropped_if_broken
from dptraj_opendp.io.files.finding import Inputs, find_files
from dptraj_opendp.io.files.sources import Opener, Source
from dptraj_opendp.io.guess.calendar import Calendar
from dptraj_opendp.io.guess.file import Guesser, from_options
from dptraj_opendp.io.guess.table import guess_table
from dptraj_opendp.io.options import ReadOptions
from dptraj_opendp.io.parse.nested import geojson, gpx, json_lines
from dptraj_opendp.io.parse.text import dat, delimited, plt, workbook
from dptraj_opendp.io.parse.typed import frames, ogr, parquet
from dptraj_opendp.io.pieces import Context, Job
from dptraj_opendp.io.report import Notes
from dptraj_opendp.io.schema.value import Schema

READERS: Final[dict[str, Callable[[Source, Context], Iterator[Job]]]] = {
    "csv": delimited.read,
    "xlsx": workbook.read,
    "parquet": parquet.read,
    "jsonl": json_lines.read,
    "geojson": geojson.read,
    "kml": geojson.read,
    "gpx": gpx.read,
    "plt": plt.read,
    "dat": dat.read,
    **dict.fromkeys(ogr.FORMATS, ogr.read),
}
_TABLE: Final = "the table"
_GROUP_SIZE: Final = 2**21
"""Bytes of small files that are parsed together: half a block of a large one."""


class Task(NamedTuple):
    """A job with its context, and the name, number, user and size, if small, of its file."""

    job: Job
    context: Context
    name: str
    number: int = 1
    user: str | None = None
    size: int = _GROUP_SIZE


def together(tasks: Iterable[Task]) -> Iterator[list[Task]]:
    """The tasks in their order, in groups that can be parsed as one."""
    group: list[Task] = []
    size = 0
    for task in tasks:
        if group and (task.job.alike, task.context) != (group[0].job.alike, group[0].context):
            yield group
            group, size = [], 0
        group.append(task)
        size += task.size
        if size >= _GROUP_SIZE or task.job.alike is None:
            yield group
            group, size = [], 0
    if group:
        yield group


class Walk:
    """One pass over an input.

    Args:
        options: With a schema, that serves every file. Without, one is guessed for each.
        planar: Whether the box is planar, which makes the coordinates so.
    """

    def __init__(self, options: ReadOptions, *, planar: bool = False) -> None:
        self.schema = options.schema
        if planar and self.schema is not None:
            self.schema = attrs.evolve(self.schema, planar=True).checked()
        elif planar:
            options = attrs.evolve(options, planar=True)
        self.options, self.notes, self.calendar = options, Notes(), Calendar()
        self.common = self.schema or from_options(options)
        self.first_schema: dict[Schema, str] = {}
        self._last: Context | None = None
        self._seen: dict[PurePath | bytes, str] = {}
        if self.schema is not None:
            self._describe(self.schema)

    def guard(self, name: str) -> AbstractContextManager[None]:
        """Surrounds all work on the file of this name."""
        if self.schema is not None and self.schema.file_is_record and name != _TABLE:
            return dropped_if_broken(name, self.notes)
        return blamed_on(name)

    def table(self, table: object) -> Iterator[Task]:
        """The tasks of a table in memory."""
        if self.common.user_from is not None:
            raise InvalidArgument(
                "a table has no file or folder to name its user: give user_column"
            )
        with blamed_on(_TABLE):
            frame, notes = frames.opened(table), self.notes
            schema = self.schema or guess_table(frame.preview(), self.common, self.options, notes)
            notes.formats["table"] += 1
            context = self._context(schema, _TABLE)
            yield from (Task(job, context, _TABLE) for job in frame.read(context))

    def files(self, inputs: Inputs) -> Iterator[Task]:
        """The tasks of files, globs and folders."""
        if self.schema is not None and self.schema.format == "table":
            raise InvalidArgument("the schema is for a table in memory: write one for these files")
        number, empty = 0, []
        opener, guesser = (
            Opener(self.schema, self.notes, self.guard),
            Guesser(self.options, self.notes),
        )
        for path in find_files(inputs, self.schema, self.notes):
            for source in opener.sources(path):
                with self.guard(source.name):
                    schema = self.schema or guesser.schema_of(source)
                    if schema is None or not (source.head or schema.format == "dat"):
                        empty.append(source.name)
                        continue
                    self._check_repeat(source)
                    number += 1
                    self.notes.formats[schema.format] += 1
                    user, context = (
                        _user_of(source.place, schema),
                        self._context(schema, source.name),
                    )
                    size = len(source.head) if source.is_small else _GROUP_SIZE
                    for job in READERS[schema.format](source, context):
                        yield Task(job, context, source.name, number, user, size)
        if not number and self.schema is None:
            with blamed_on(empty[0]):
                raise InvalidInput("the file is empty: export it again")
        if empty:
            example = Path(empty[0]).name
            self.notes.warn("{count} files are empty, such as {example}", len(empty), example)

    def _context(self, schema: Schema, name: str) -> Context:
        if self._last is None or self._last.schema is not schema:
            self.first_schema = self.first_schema or {schema: name}
            self._describe(schema)
            self._last = Context(schema, self.schema is not None, self.notes, self.calendar)
        return self._last

    def _describe(self, schema: Schema) -> None:
        for role, name in (attrs.asdict(schema.columns) | {"user": schema.user_source}).items():
            if name is not None:
                self.notes.column(role, name)

    def _check_repeat(self, source: Source) -> None:
        """A file that is there twice gives its people twice the weight that the ledger allows."""
        if (other := self._seen.setdefault(source.place, source.name)) != source.name:
            raise InvalidInput(f"it is {other} again, but for its packing: keep one of the two")
        digest = hashlib.sha256(source.head).digest()
        if self._seen.setdefault(digest, source.name) != source.name and len(source.head) > 100:
            self.notes.warn(
                "{count} files, such as {example}, start like copies of others: a trajectory that "
                "is there twice is protected less, so remove the copies",
                example=source.place.name,
            )


def _user_of(place: PurePath, schema: Schema) -> str | None:
    """The user of the whole file, if its place says who that is."""
    if schema.user_from is None:
        return None
    name = place.stem if schema.user_from == "file" else plt.user_folder(place)
    return name.encode(errors="backslashreplace").decode()
