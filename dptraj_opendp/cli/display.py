"""What the commands show: progress on a terminal, and the ledger."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from dptraj_opendp.releases.budget import Spend
    from dptraj_opendp.releases.plan import Plan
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
    from dptraj_opendp.review.sheet import aligned

    ledger, grid = synopsis.ledger, synopsis.grid
    noise, loss = ("Laplace", "ε") if ledger.measure == "pure" else ("Gaussian", "ρ")
    rows = [("query", "values", "sensitivity", "scale", loss)] + [
        (e.query, f"{e.values:,}", f"{e.sensitivity:,}", f"{e.scale:,.2f}", f"{e.loss:.4g}")
        for e in ledger.entries
    ]
    click.echo(
        f"Privacy ledger: method {synopsis.method.name}, {grid.rows}x{grid.columns} grid, "
        f"discrete {noise} noise"
    )
    click.echo("\n".join([*aligned(rows, numbers_last=True), ledger.guarantee]))


def show_plan(plan: Plan, spend: Spend | None) -> None:
    """Print what a run would do, what it would cost, and what a budget would have left."""
    import attrs

    from dptraj_opendp.releases.budget import amounts
    from dptraj_opendp.review.series import amount
    from dptraj_opendp.review.sheet import aligned

    fields = attrs.asdict(plan, recurse=False, filter=lambda _, value: value not in (None, False))
    charge = amount({name: fields.pop(name, None) for name in ("epsilon", "delta", "rho")})
    fields["privacy_unit"] = "user" if plan.by_user else "trajectory"
    rows = [(name.replace("_", " "), str(value)) for name, value in fields.items()]
    if spend is None:
        rows.append(("charge", charge))
    else:
        terms, new = spend.account.terms, [spend.loss] * (spend.stored is None)
        charge = amount(amounts(terms, spend.loss)) if new else "nothing: its synopsis is stored"
        left = amounts(terms, max(terms.total - spend.account.spent(*new), 0.0))
        rows += [("charge", charge), ("left after it", amount(left, digits_up=False))]
    click.echo("\n".join(["Dry run: no data was read, and nothing was spent.", *aligned(rows)]))
