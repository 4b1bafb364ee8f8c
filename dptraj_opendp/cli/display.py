"""What the commands show: progress on a terminal, and the ledger."""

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
}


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
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("Starting", total=1)

        def update(stage: str, done: float, total: float | None) -> None:
            # A task that reaches its total stops its clock, so the bar stays just short of it.
            completed = min(done / total, 0.999) if total else 0
            bar.update(task, description=_STAGES.get(stage, stage), completed=completed)

        with runtime.listening(update):
            yield


def warn(message: str | None) -> None:
    """Print a warning, if there is one."""
    if message:
        click.echo(f"Warning: {message}", err=True)


def show_ledger(synopsis: Synopsis) -> None:
    """Print every query with its cost, then the guarantee in plain words."""
    ledger, grid = synopsis.ledger, synopsis.grid
    noise, loss = ("Laplace", "ε") if ledger.measure == "pure" else ("Gaussian", "ρ")
    rows = [("query", "values", "sensitivity", "scale", loss)] + [
        (e.query, f"{e.values:,}", f"{e.sensitivity:,}", f"{e.scale:,.2f}", f"{e.loss:.4g}")
        for e in ledger.entries
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    click.echo(
        f"Privacy ledger: method {synopsis.method.name}, {grid.rows}x{grid.columns} grid, "
        f"discrete {noise} noise"
    )
    for query, *numbers in rows:
        cells = (number.rjust(width) for number, width in zip(numbers, widths[1:], strict=True))
        click.echo("  " + "  ".join([query.ljust(widths[0]), *cells]))
    click.echo(ledger.guarantee)
