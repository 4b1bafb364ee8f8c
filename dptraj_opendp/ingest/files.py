"""Find the files that an input names, and open each, whatever it is packed in."""

from __future__ import annotations

import bz2
import errno
import glob
import gzip
import io
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any, Final, TypeAlias

import attrs

from dptraj_opendp.core.errors import InvalidArgument, InvalidInput
from dptraj_opendp.ingest.jobs import FAILURES, Context

Inputs: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

HEAD_SIZE: Final = 2**16
"""This many bytes are read from the start of a file as soon as it is opened."""

BLOCK_SIZE: Final = 2**22
"""A file is read in blocks of this many bytes, after decompression."""

_UNPACKERS: Final[dict[bytes, Any]] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
"""This maps the first bytes of each kind of compressed file to the module that opens it."""

DATA: Final = re.compile(
    r"(?s).*\.(?:[ct]sv|tab|txt|(?:geo)?parquet|pq|jsonl?|ndjson|geojson[ls]?|gpx|plt|dat|zip"
    r"|gpkg|shp|fgb|km[lz]|xls[xm]?|ods)"
)
"""This pattern matches the names of files in a folder or an archive that may hold trajectories."""
HIDDEN: Final = re.compile(
    r"\.(?!\.$)|~\$|_(?:_MACOSX|SUCCESS|temporary|delta_log|spark_metadata|(?:common_)?metadata)$"
)
"""This pattern matches hidden files, Office's locks, and what macOS and Spark leave beside data."""

_ABOUT_THE_DATA: Final = re.compile(
    r"(?:read_?me|licen[cs]e|copying)(?![a-z]).*|datapackage.json|"
    r"(?:.*[^a-z])?(?:read_?me|licen[cs]e|citation|changelog|notes|description|metadata|codebook)"
    r"(?:[^a-z].*)?\.txt"
)
"""This pattern matches the names of files that describe a data set, such as a README."""


class _Named(InvalidInput):
    """This input error already names its file, so `errors_of` does not add the name again."""


@contextmanager
def errors_of(name: str) -> Iterator[None]:
    """Raise the block's errors of reading or decoding as `InvalidInput` that names the file."""
    label = name if name.isprintable() else repr(name)
    try:
        yield
    except InvalidInput as error:
        raise error if isinstance(error, _Named) else _Named(f"{label}: {error}") from None
    except UnicodeError as error:
        problem = f"it is not whole {getattr(error, 'encoding', 'Unicode')} text"
        raise _Named(f"{label}: {problem}: name its encoding with --encoding") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        # A damaged archive can ask for a place before the file's start, which is EINVAL.
        if isinstance(error, OSError) and error.strerror and error.errno != errno.EINVAL:
            raise _Named(f"cannot read {label} ({error.strerror}): check the file") from None
        problem = f"it is damaged or cut short ({first_line(error)})"
        raise _Named(f"{label}: {problem}: copy or export it again") from None


def first_line(error: BaseException) -> str:
    """Return a library's reason for failing, to quote in a message of ours."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return "".join(c if c.isprintable() else "?" for c in lines[0][:120])


def unpacked(path: PurePath) -> PurePath:
    """Return the path without a compression suffix."""
    return path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path


def is_data(path: PurePath, format: str) -> bool:
    """Return whether a file in a folder or an archive may hold trajectories, by its path alone."""
    name = unpacked(path).name.lower()
    about = _ABOUT_THE_DATA.fullmatch(name) or (format, name) == ("plt", "labels.txt")
    return bool(DATA.fullmatch(name)) and not about and not any(map(HIDDEN.match, path.parts))


@attrs.define
class Source:
    """A source is an open input file, to be read from its start.

    Attributes:
        name: What messages call it.
        place: Its full path, through any archive and without a compression suffix.
        path: Where it lies on disk as it is, if anywhere.
        rest: The stream of its unpacked bytes, after `head`.
        head: Its first unpacked bytes.
    """

    name: str
    place: PurePath
    path: Path | None
    rest: Any
    head: bytes = attrs.Factory(lambda self: self.rest.read(HEAD_SIZE), takes_self=True)
    _file: IO[bytes] | None = None

    @property
    def is_small(self) -> bool:
        """This is true if the whole file is shorter than `HEAD_SIZE` bytes, and so is in `head`."""
        return len(self.head) < HEAD_SIZE

    def blocks(self) -> Iterator[bytes]:
        """Yield all the file's unpacked bytes, in blocks. They can be read only once."""
        yield self.head if self.is_small else self.head + self.rest.read(BLOCK_SIZE)
        while not self.is_small and (block := self.rest.read(BLOCK_SIZE)):
            yield block

    def file(self) -> IO[bytes]:
        """Return the unpacked bytes as a seekable file, positioned at its start."""
        if self._file is None:
            self._file = self.path.open("rb") if self.path else tempfile.TemporaryFile()  # noqa: SIM115
            for block in () if self.path else self.blocks():
                self._file.write(block)
        self._file.seek(0)
        return self._file

    def close(self) -> None:
        """Close the seekable copy or handle that `file` opened, if there is one."""
        if self._file is not None:
            self._file.close()


@attrs.frozen
class Opener:
    """An opener finds and opens the files of one input, choosing each by its own path alone.

    Attributes:
        context: The schema, for the format, and the reporter, for the files that are left out.
        drop_broken: Whether a file on which anything fails is dropped, and not refused.
    """

    context: Context
    drop_broken: bool = False

    @contextmanager
    def guard(self, name: str) -> Iterator[None]:
        """Put the file's `name` on the errors of reading it in this `with` block.

        With `drop_broken`, any error but `MemoryError` is reported and suppressed instead.
        """
        try:
            with errors_of(name):
                yield
        except FAILURES as error:
            if not self.drop_broken or isinstance(error, MemoryError):
                raise
            self.context.tell("broken_file", name, error)

    def find(self, inputs: Inputs) -> list[Path]:
        """Return the files that these paths, globs and folders name, each once."""
        given = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
        if not given:
            raise InvalidArgument("give at least one input file")
        files: dict[object, Path] = {}
        for item in given:
            if not isinstance(item, str | os.PathLike):
                raise InvalidArgument(f"an input must be a path, not a {type(item).__name__}")
            with errors_of(os.fspath(item)):
                for match in _matches(os.fspath(item)):
                    # The empty path makes `match / name` the file itself.
                    chosen = self.choose(_walk(match)) if match.is_dir() else [PurePath()]
                    for path in (match / name for name in chosen):
                        status = path.stat()
                        # Device and inode identify a file that is reached under several names.
                        files.setdefault((status.st_dev, status.st_ino or path.resolve()), path)
        return list(files.values())

    def choose(self, paths: list[PurePath]) -> list[PurePath]:
        """Return those of a folder's or an archive's files that hold trajectories."""
        chosen = [path for path in paths if is_data(path, self.context.schema.format)]
        self.context.tell("passed_over", paths, chosen)
        return chosen

    def sources(self, path: Path) -> Iterator[Source]:
        """Yield the file at `path`, opened, or each data file in it if it is a ZIP archive.

        Each one is closed when the next is asked for.
        """
        name, place = str(path), Path(os.path.abspath(path))  # noqa: PTH100 - links stay as named
        with errors_of(name), path.open("rb") as file, self.guard(name):
            if (archive := self.archive(file, place)) is None:
                with closing(self.source(file, name, place, path)) as source:
                    yield source
                return
            # An archive can hold one name twice, and both entries are read.
            members: dict[PurePath, list[zipfile.ZipInfo]] = {}
            for info in (info for info in archive.infolist() if not info.filename.endswith("/")):
                members.setdefault(PurePosixPath(info.filename.replace("\\", "/")), []).append(info)
            chosen = self.choose(sorted(members))
            for inner, info in ((at, info) for at in chosen for info in members[at]):
                name = f"{path}/{inner}"
                with self.guard(name), _member(archive, info) as stream:
                    source = self.source(stream, name, place / inner, None)
                    with closing(source):
                        yield source

    def archive(self, file: io.BufferedReader, place: PurePath | None) -> zipfile.ZipFile | None:
        """Open `file` as a ZIP archive, or return None if it does not start as one.

        If its path `place` is given, that must also end in `.zip` or `.kmz`.
        """
        named = place is None or place.suffix.lower() in (".zip", ".kmz")
        try:
            return zipfile.ZipFile(file) if named and file.peek(2)[:2] == b"PK" else None
        except (NotImplementedError, ValueError) as error:
            raise zipfile.BadZipFile(error) from None

    def source(self, file: Any, name: str, place: PurePath, path: Path | None) -> Source:
        """Wrap an open file as a `Source`, decompressing it if its suffix and first bytes say so.

        The first bytes alone do not decide, since a private record may start with any bytes.
        """
        if unpacked(place) != place and (unpack := unpacker(file)):
            return Source(name, unpacked(place), None, unpack(file))
        return Source(name, unpacked(place), path if file.seekable() else None, file)


def unpacker(file: io.BufferedReader) -> Callable[[io.BufferedReader], Any] | None:
    """Return the `open` of gzip, bz2 or lzma if the file starts with its magic bytes, or None."""
    return next((m.open for magic, m in _UNPACKERS.items() if file.peek(8).startswith(magic)), None)


def _member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> IO[bytes]:
    try:
        return archive.open(info)
    except (RuntimeError, ValueError):
        raise InvalidInput("it is encrypted or oddly packed: unpack it first") from None


def _matches(pattern: str) -> list[Path]:
    """Return the existing paths that `pattern` names, as it stands or as a glob, or refuse it."""
    literal = Path(os.path.expanduser(pattern))  # noqa: PTH111 - it leaves an unknown ~name alone
    if pattern and literal.exists():
        return [literal]
    if not pattern or not (found := glob.glob(os.fspath(literal), recursive=True)):  # noqa: PTH207
        raise InvalidInput("there is no such file or folder: check the path")
    return sorted(map(Path, found))


def _walk(folder: Path) -> list[PurePath]:
    """List the files under `folder`, relative to it and in a fixed order, following links."""

    def refuse(error: OSError) -> None:
        raise InvalidInput(f"cannot list {error.filename} ({error.strerror}): check the folder")

    files: list[PurePath] = []
    seen: dict[str, str] = {}
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        # A folder that a link leads to again gives nothing, which also ends cycles.
        is_new = seen.setdefault(os.path.realpath(parent), parent) == parent
        folders[:], within = sorted(folders) * is_new, Path(parent).relative_to(folder)
        files += [within / name for name in sorted(names) * is_new]
    return files
