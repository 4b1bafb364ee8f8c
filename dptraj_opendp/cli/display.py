"""Show what several commands have in common: a progress bar, warnings, and the ledger."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from dptraj_opendp.synopsis.value import Synopsis

_STAGES = {
    "read": "Reading",
    "sort": "Sorting points",
    "group": "Grouping points",
    "transform": "Preparing paths",
    "count": "Counting",
    "noise": "Drawing noise",
    "fit": "Fitting",
    "streets": "Fitting streets",
    "generate": "Generating",
    "roads": "Reading roads",
    "costs": "Fitting roads",
    "route": "Routing",
    "rerun": "Rerunning",
}
"""The progress bar shows these words for the stages that the library reports."""


@contextmanager
def progress_bar() -> Iterator[None]:
    """Show progress on standard error, if that is a terminal, and clear it afterwards."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    from dptraj_opendp.core import runtime

    columns = TextColumn("{task.description:16}"), BarColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task("Starting", total=1)

    def update(stage: str, done: float, total: float | None) -> None:
        """Show the name of a stage of work in the progress bar, and the share that is done."""
        # A task that reaches its total stops its clock, so the bar stays just short of it.
        completed = min(done / total, 0.999) if total else 0
        bar.update(task, description=_STAGES.get(stage, stage), completed=completed)

    with bar, runtime.listening(update):
        yield


def warn(message: str | None) -> None:
    """Print a warning on standard error, unless the message is None or empty."""
    if message:
        click.echo(f"Warning: {message}", err=True)


def show_ledger(synopsis: Synopsis) -> None:
    """Print each noisy query of a synopsis with its privacy cost, and then the guarantee."""
    from dptraj_opendp.budget.composition import NOISES
    from dptraj_opendp.review.text import aligned, ledger_table

    ledger, grid = synopsis.ledger, synopsis.grid
    about = f"method {synopsis.method.name}, {grid.rows}x{grid.columns} grid"
    click.echo(f"Privacy ledger: {about}, {NOISES[ledger.measure]} noise")
    click.echo("\n".join([*aligned(ledger_table(synopsis), numbers_last=True), ledger.guarantee]))
