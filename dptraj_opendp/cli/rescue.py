"""Keep a release whose budget is spent, if anything fails before it has been handed over."""

from __future__ import annotations

import os
import shlex
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from dptraj_opendp.releases.budget import Spend
    from dptraj_opendp.synopsis.value import Synopsis


@contextmanager
def keeping(
    synopsis: Synopsis, wanted: str | None, output: str, spend: Spend | None
) -> Iterator[None]:
    """Store the synopsis in any budget, save it to any file `wanted`, and then run the block.

    If one fails or is interrupted, see that the synopsis is in some file, and say in which.
    """
    saved, stored = None, False
    try:
        if spend is not None:
            spend.store(synopsis)
            stored = True
        if wanted is not None:
            synopsis.save(wanted)
            saved = wanted
        yield
    except BaseException as error:
        if spend is not None and stored:
            again = f"Run this again with --label {shlex.quote(spend.label)}, at no cost."
            click.echo(f"The synopsis is stored in the budget. {again}", err=True)
            raise
        folders: list[Callable[[], Path | str]]
        folders = [Path(output).parent.absolute, Path.cwd, Path.home, tempfile.gettempdir]
        # Whoever stops a run wants no new file of it. Otherwise the temporary folder is the last
        # resort, since the system empties it.
        folders = folders if isinstance(error, Exception) else folders[::-1]
        click.echo(_notice(saved or _save_anywhere(synopsis, folders)), err=True)
        raise


def _save_anywhere(synopsis: Synopsis, folders: Iterable[Callable[[], Path | str]]) -> str | None:
    """Under a new name, in the first folder that takes it."""
    for folder in folders:
        with suppress(Exception):
            handle, name = tempfile.mkstemp(".synopsis", "dptraj-", folder())
            try:
                os.close(handle)
                synopsis.save(name)
            except BaseException:
                Path(name).unlink()
                raise
            return name
    return None


def _notice(saved: str | None) -> str:
    if saved is None:
        return (
            "The privacy budget is spent, and the synopsis could not be saved anywhere. "
            "Another run spends it again: give that one --save-synopsis on a disk with room."
        )
    return (
        f"The privacy budget is spent, and another run would spend it again. The synopsis is in "
        f"{saved}. Draw from it at no cost: dptraj sample {shlex.quote(saved)} --output FILE"
    )
