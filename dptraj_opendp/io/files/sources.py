"""Open a file, whatever it is packed in."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Final, Protocol, cast

import attrs

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.files.blame import Guard
from dptraj_opendp.io.files.finding import data_files, unpacked
from dptraj_opendp.io.limits import Allowance
from dptraj_opendp.io.report import Notes
from dptraj_opendp.io.schema.value import Schema

HEAD_SIZE: Final = 2**16
BLOCK_SIZE: Final = 2**22
_WORKBOOK: Final = frozenset(["[Content_Types].xml", "mimetype"])


class _Stream(Protocol):
    def read(self, size: int, /) -> bytes: ...


_UNPACKERS: Final[dict[bytes, Callable[[io.BufferedReader], _Stream]]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@attrs.define
class Source:
    """An open file, to be read from its start.

    Attributes:
        name: What messages call it.
        place: Its full path, through any archive and without a compression suffix.
        head: Its first bytes, unpacked.
        path: Where polars can read it as it is, if anywhere.
    """

    name: str
    place: PurePath
    head: bytes
    path: Path | None
    _rest: _Stream
    _kept: list[bytes] = attrs.Factory(list)
    _keeping: bool = False
    _file: IO[bytes] | None = None

    def blocks(self) -> Iterator[bytes]:
        """All its bytes, unpacked. They can be had once, and again after each `previewing`."""
        self._kept = self._kept or [self.head + self._more()]
        yield from self._kept
        while block := self._more():
            if self._keeping:
                self._kept.append(block)
            yield block

    def _more(self) -> bytes:
        return b"" if self.is_small else self._rest.read(BLOCK_SIZE)

    @property
    def is_small(self) -> bool:
        """Whether its head is all of it."""
        return len(self.head) < HEAD_SIZE

    def become(self, data: bytes) -> None:
        """Stand for other bytes from now on."""
        self._rest, self._kept = io.BytesIO(data), []
        self.head = self._rest.read(HEAD_SIZE)

    @contextmanager
    def previewing(self) -> Iterator[None]:
        """Keep the blocks that are read, since a pipe cannot give them twice."""
        self._keeping = True
        yield
        self._keeping = False

    def file(self) -> IO[bytes]:
        """Its bytes in a file that can be read in any order, at its start."""
        if self._file is None and self.path is not None:
            self._file = self.path.open("rb")
        elif self._file is None:
            self._file, self._keeping = tempfile.TemporaryFile(), False  # noqa: SIM115
            self._file.writelines(self.blocks())
        self._file.seek(0)
        return self._file

    def close(self) -> None:
        """Close what `file` opened."""
        if self._file is not None:
            self._file.close()


class _Metered:
    """A stream of unpacked bytes, which are charged to an allowance as they come."""

    def __init__(self, stream: _Stream, allowance: Allowance, used: Callable[[], int]) -> None:
        self._stream, self._allowance, self._used, self._before = stream, allowance, used, 0

    def read(self, size: int, /) -> bytes:
        block, used = self._stream.read(size), self._used()
        self._allowance.take(len(block), used - self._before)
        self._before = used
        return block


@attrs.frozen
class Opener:
    """Opens the files of one input.

    Under a schema, a file is packed only if its name says so, since a record may start a file
    with any bytes. Nor is there a limit on the unpacked size, which one record could pass.
    """

    schema: Schema | None
    notes: Notes
    guard: Guard
    _allowance: Allowance = attrs.Factory(Allowance)

    def sources(self, path: Path) -> Iterator[Source]:
        """The file, or each data file in it if it is an archive. Each is open until the next."""
        name, place = str(path), Path(os.path.abspath(path))  # noqa: PTH100 - links stay as named
        with self.guard(name), path.open("rb") as file:
            named = self.schema is None or path.suffix.lower() in (".zip", ".kmz")
            if named and file.peek(4)[:4] in (b"PK\x03\x04", b"PK\x05\x06"):
                try:
                    archive = zipfile.ZipFile(file)
                except (NotImplementedError, ValueError) as error:
                    raise zipfile.BadZipFile(error) from None
                if self.schema is not None or _WORKBOOK.isdisjoint(archive.namelist()):
                    yield from self._members(archive, path, place)
                    return
                file.seek(0)
            plain, used = (path, file.tell) if file.seekable() else (None, None)
            with closing(self._source(file, name, place, plain, used)) as source:
                yield source

    def _source(
        self,
        file: io.BufferedReader,
        name: str,
        place: PurePath,
        path: Path | None,
        used: Callable[[], int] | None,
    ) -> Source:
        """`used` tells how many bytes on disk have been read for this file, if that is known."""
        stream: _Stream = file
        bare, start = unpacked(place), file.peek(8)
        for magic, unpack in _UNPACKERS.items():
            if start.startswith(magic) and (self.schema is None or bare != place):
                stream, path = unpack(file), None
                if self.schema is None and used is not None:
                    stream = _Metered(stream, self._allowance, used)
        return Source(name, bare, stream.read(HEAD_SIZE), path, stream)

    def _members(self, archive: zipfile.ZipFile, path: Path, place: Path) -> Iterator[Source]:
        members = {
            PurePosixPath(member.filename.replace("\\", "/")): member
            for member in archive.infolist()
            if not member.is_dir()
        }
        chosen = data_files(sorted(members), PurePosixPath(), self.schema, self.notes)
        if self.schema is None:
            # zipfile never gives more bytes than a member declares.
            self._allowance.take(
                sum(members[inner].file_size for inner in chosen), path.stat().st_size
            )
        for inner in chosen:
            name = f"{path}/{inner}"
            with self.guard(name), ExitStack() as stack:
                try:
                    stream = stack.enter_context(archive.open(members[inner]))
                except (RuntimeError, ValueError):
                    raise InvalidInput("it is encrypted or oddly packed: unpack it first") from None
                member = cast(io.BufferedReader, stream)  # It peeks and reads as one does.
                source = self._source(member, name, place / inner, None, lambda: 0)
                yield stack.enter_context(closing(source))
