"""Open files that have no schema: by their content, within a limit on unpacking, and rewindably."""

from __future__ import annotations

import io
import os
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path, PurePath
from typing import IO, Any, Final

import attrs

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest import files
from dptraj_opendp.ingest.files import HIDDEN, Inputs, Opener, Source, is_data, unpacked, unpacker
from dptraj_opendp.io.context import ReadContext
from dptraj_opendp.io.findings import NOT_READ
from dptraj_opendp.io.schema.value import Schema

MAX_EXPANSION: Final = 200
"""A compressed input may unpack to this many times its size, plus `FREE_EXPANSION` bytes."""
FREE_EXPANSION: Final = 64 * 2**20
"""An input may unpack to this many bytes, plus `MAX_EXPANSION` times its packed size."""

_WORKBOOK: Final = frozenset(["[Content_Types].xml", "mimetype"])
"""A zip file with one of these members is an Excel or OpenDocument file, and not an archive."""


class UnpackLimit:
    """This refuses a decompression bomb: packed files that together unpack to far too much."""

    def __init__(self) -> None:
        self._left = FREE_EXPANSION

    def take(self, unpacked: int, packed: int) -> None:
        """Count `packed` bytes that were decompressed to `unpacked` bytes.

        `InvalidInput` is raised once the input as a whole has expanded past its limit.
        """
        self._left += MAX_EXPANSION * packed - unpacked
        if self._left < 0:
            raise InvalidInput(
                f"the input's unpacked size is past the limit of {MAX_EXPANSION} times its own: "
                "if you trust it, unpack it first"
            )


class _Metered:
    """This wraps a decompressing stream, and counts what it yields against an `UnpackLimit`.

    The function `used` returns how many compressed bytes have been consumed so far.
    """

    def __init__(self, stream: IO[bytes], limit: UnpackLimit, used: Callable[[], int]) -> None:
        self._stream, self._limit, self._used, self._before = stream, limit, used, 0

    def read(self, size: int, /) -> bytes:
        """Return up to `size` decompressed bytes, or raise if the input expands past its limit."""
        block, used = self._stream.read(size), self._used()
        self._limit.take(len(block), used - self._before)
        self._before = used
        return block


@attrs.define
class RewindableSource(Source):
    """This is an input file that can be read again from its start, even if it is a pipe.

    It keeps the blocks that are read until `previewing` is turned off.
    """

    previewing: bool = True
    _kept: list[bytes] = attrs.Factory(list)

    def blocks(self) -> Iterator[bytes]:
        """Yield all the file's bytes, starting with those that were kept from an earlier call."""
        self._kept = self._kept or [next(super().blocks())]
        yield from self._kept
        while not self.is_small and (block := self.rest.read(files.BLOCK_SIZE)):
            self._kept += [block] * self.previewing
            yield block

    def file(self) -> IO[bytes]:
        """Return the whole content as a seekable file, and stop keeping blocks for rewinding."""
        self.previewing = False
        return super().file()


@attrs.frozen
class GuessingOpener(Opener):
    """This finds and opens the files of an input that has no schema.

    It recognises compression by magic bytes and not by suffix, and limits how far files may expand.
    Which files of a folder are data depends on the names of all the files in it.
    """

    _limit: UnpackLimit = attrs.Factory(UnpackLimit)

    def choose(self, paths: list[PurePath]) -> list[PurePath]:
        """Return the likely data files of a folder or an archive, and refuse if there is none."""
        chosen = _likely_data(paths)
        self.context.tell("passed_over", paths, chosen)
        if not chosen:
            advice = (NOT_READ.get(unpacked(path).suffix.lower()[1:]) for path in paths)
            unknown = "it holds no file of a known format: name the files themselves"
            raise InvalidInput(next(filter(None, advice), unknown))
        return chosen

    def archive(self, file: io.BufferedReader, place: PurePath | None) -> zipfile.ZipFile | None:
        """Return the file as a zip archive if it is one, unless it is a workbook."""
        zipped = file.peek(4)[:4] in (b"PK\x03\x04", b"PK\x05\x06")
        if not zipped or (archive := super().archive(file, None)) is None:
            return None
        if not _WORKBOOK.isdisjoint(archive.namelist()):
            file.seek(0)
            return None
        # zipfile never gives more bytes than a member declares.
        sizes: Counter[PurePath] = Counter()
        for info in (info for info in archive.infolist() if not info.filename.endswith("/")):
            sizes[PurePath(info.filename.replace("\\", "/"))] += info.file_size
        size = sum(sizes[path] for path in _likely_data(list(sizes)))
        self._limit.take(size, os.fstat(file.fileno()).st_size)
        return archive

    def source(self, file: Any, name: str, place: PurePath, path: Path | None) -> Source:
        """Return the file as a rewindable source, unpacked if its first bytes say so."""
        if (unpack := unpacker(file)) is None:
            return RewindableSource(name, unpacked(place), path if file.seekable() else None, file)
        used = file.tell if path else lambda: 0  # An archive's own size has been allowed for.
        metered = _Metered(unpack(file), self._limit, used) if file.seekable() else unpack(file)
        return RewindableSource(name, unpacked(place), None, metered)


def _likely_data(paths: list[PurePath]) -> list[PurePath]:
    """Return the files of a folder or an archive whose names suggest trajectory data.

    Beside Geolife's `.plt` files, its `labels.txt` is left out. If no name suggests data, and
    exactly one file is not hidden, that one is returned.
    """
    chosen = [path for path in paths if is_data(path, "")]
    if any(".plt" in path.name.lower() for path in chosen):
        return [path for path in chosen if is_data(path, "plt")]
    visible = chosen or [path for path in paths if not any(map(HIDDEN.match, path.parts))]
    return visible if len(visible) == 1 else chosen


class _Lister(Opener):
    """This finds the same files as `GuessingOpener`, but reports and refuses nothing."""

    def choose(self, paths: list[PurePath]) -> list[PurePath]:
        """Return the likely data files of a folder."""
        return _likely_data(paths)


def input_files(inputs: Inputs) -> list[Path]:
    """List the files that an input consists of, without reading them.

    Args:
        inputs: Give one path, glob or folder, or several.

    Returns:
        Each file is returned once, however many links lead to it.

    Raises:
        InvalidArgument: No input is given, or one is not a path.
        InvalidInput: A path matches nothing, or a folder cannot be listed.
    """
    return _Lister(ReadContext(Schema(format="table"))).find(inputs)
