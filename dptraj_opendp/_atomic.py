"""Write a file whole or not at all."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dptraj_opendp.core.errors import DPTrajError, InvalidArgument

StrPath = str | os.PathLike[str]
"""A file's path may be given as text or as any path object."""


def is_budget(path: StrPath) -> bool:
    """Say whether a file has the mark of a budget: SQLite's header, with this application's id."""
    with suppress(OSError), Path(path).open("rb") as file:
        head = file.read(72)
        return head.startswith(b"SQLite format 3") and head[68:] == b"DPTB"
    return False


def check_writable(path: StrPath) -> None:
    """Refuse a destination that cannot be written, before any budget is spent on it."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InvalidArgument(f"cannot write {path}: it is not a regular file; give a file's name")
    if is_budget(target):
        raise InvalidArgument(f"cannot write {path}: it is a privacy budget; choose another name")
    if not target.parent.is_dir():
        raise InvalidArgument(f"cannot write {path}: create its folder first")
    if not os.access(target.parent, os.W_OK):
        raise InvalidArgument(f"cannot write {path}: its folder is read-only; choose another")


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it there only if the block succeeds."""
    check_writable(path)
    target = Path(path).resolve()
    temporary = target.with_name(f".dptraj-{secrets.token_hex(8)}.part")
    try:
        # A file that was kept from other users stays so when it is replaced.
        temporary.touch(target.stat().st_mode & 0o777 | 0o600 if target.exists() else 0o666)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise DPTrajError(
            f"cannot write {path} ({error.strerror or error}): free some space or write elsewhere"
        ) from None
    finally:
        temporary.unlink(missing_ok=True)
