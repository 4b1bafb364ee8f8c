"""What becomes of the errors of reading a file."""

from __future__ import annotations

import errno
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import PurePath
from typing import TypeAlias

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.report import Notes, first_line

Guard: TypeAlias = Callable[[str], AbstractContextManager[None]]
"""Surrounds the reading of the file of this name."""


class _Named(InvalidInput):
    """An error whose message already names its file."""


class _Inaccessible(_Named):
    """The system would not give the file, whatever it holds."""


@contextmanager
def blamed_on(name: str) -> Iterator[None]:
    """Put the file's name on the errors of reading it."""
    label = name if name.isprintable() else repr(name)
    try:
        yield
    except _Named:
        raise
    except InvalidInput as error:
        raise _Named(f"{label}: {error}") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        # A damaged archive can ask for a place before the file's start, which is EINVAL.
        if isinstance(error, OSError) and error.strerror and error.errno != errno.EINVAL:
            raise _Inaccessible(f"cannot read {label} ({error.strerror}): check the file") from None
        raise _Named(
            f"{label}: it is damaged or cut short ({first_line(error)}): copy or export it again"
        ) from None


@contextmanager
def dropped_if_broken(name: str, notes: Notes) -> Iterator[None]:
    """Like `blamed_on`, for a file that is a record: what it holds can cause no error."""
    try:
        with blamed_on(name):
            yield
    except _Inaccessible:
        raise
    except InvalidInput:
        notes.drop("broken or repeated files, from their fault on", 1)
        text = "{count} files are broken or repeated, such as {example}: `dptraj inspect` tells why"
        notes.warn(text, 1, PurePath(name).name)
