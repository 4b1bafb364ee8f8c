"""Tell the publisher of a release what `dptraj synthesize` will do, does, and has left behind.

It prints a dry run, advice and progress, and saves a synopsis whose budget is spent if the run then
fails. It needs polars and OpenDP, so the command imports it only when it runs.
"""

from __future__ import annotations

import os
import shlex
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import attrs
import click

from dptraj_opendp.cli.display import progress_bar, warn
from dptraj_opendp.cli.input_options import show_report
from dptraj_opendp.io import Report
from dptraj_opendp.releases.budget import Spend, amounts
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.releases.reporter import Reporter
from dptraj_opendp.review.text import aligned, amount
from dptraj_opendp.synopsis.value import Synopsis


class Terminal(Reporter):
    """This reporter prints a release's progress, messages and warnings on standard error."""

    def working(self) -> AbstractContextManager[None]:
        """Return a context manager that shows a progress bar while its block runs."""
        return progress_bar()

    def read(self, report: Report) -> None:
        """Print how the input was understood."""
        show_report(report)

    def say(self, message: str) -> None:
        """Print a message that is only for information on standard error."""
        click.echo(message, err=True)

    def warn(self, message: str, category: type[Warning] = UserWarning) -> None:
        """Print a warning on standard error, whatever its category."""
        warn(message)


def show_plan(plan: Plan, spend: Spend | None) -> None:
    """Print a dry run: a release's settings, its privacy cost, and any budget left after it."""
    fields = attrs.asdict(plan, recurse=False) | attrs.asdict(plan.method)
    fields["method"] = plan.method.name
    fields["privacy_unit"] = "user" if plan.by_user else "trajectory"
    fields["charge"] = amount({name: fields.pop(name) for name in ("epsilon", "delta", "rho")})
    if spend is not None:
        account, terms = spend.account, spend.account.terms
        new = [] if spend.stored else [account.quote(plan.measurement(), 1)]
        charge = amount(amounts(terms, *new)) if new else "nothing: its synopsis is stored"
        left = amounts(terms, max(terms.total - account.spent(*new), 0.0))
        fields |= {"charge": charge, "left after it": amount(left, round_up=False)}
    rows = [(name.replace("_", " "), str(value)) for name, value in fields.items() if value]
    click.echo("\n".join(["Dry run: no data was read, and nothing was spent.", *aligned(rows)]))


def advise(plan: Plan, spend: Spend | None, save_synopsis: str | None, labelled: bool) -> None:
    """Print advice on the options of a release, before any data is read.

    It says if a stored synopsis will be reused, if a δ would improve accuracy, if a retry would be
    charged again because the run is not `labelled`, and if a saved synopsis will be replaced.
    """
    if spend is not None and spend.stored is not None:
        click.echo(f"{spend.label} is in the budget: using its synopsis, at no cost.", err=True)
        return
    if plan.privacy_unit == "user" and plan.delta is None and plan.rho is None:
        where = "" if spend is None else " in the next budget"
        click.echo(f"For users, a δ such as --delta 1e-6{where} would buy much accuracy.", err=True)
    if spend is not None and not labelled:
        warn("without --label or --period, a run that is tried again is charged again")
    if spend is None and save_synopsis is not None and Path(save_synopsis).exists():
        warn(
            f"this replaces {save_synopsis}, so the privacy that it spent loses its record, and "
            "still counts: keep each synopsis under its own name, or use --budget"
        )


@contextmanager
def saved(synopsis: Synopsis, path: str | None, output: str, spend: Spend | None) -> Iterator[None]:
    """Save a new synopsis and run the block, so that no failure loses what the budget paid for.

    The synopsis is stored in the budget of `spend` and saved to `path`, where those are given. If
    the run fails or is interrupted while neither holds it, it goes into a new file, beside `output`
    if possible. After any failure the user is told where it is.
    """
    file, stored = None, False
    try:
        if spend is not None:
            spend.store(synopsis)
            stored = True
        if path is not None:
            synopsis.save(path)
            file = path
        yield
    except BaseException as error:
        if spend is not None and stored:
            again = f"Run this again with --label {shlex.quote(spend.label)}, at no cost."
            click.echo(f"The synopsis is stored in the budget. {again}", err=True)
        else:
            interrupted = not isinstance(error, Exception)
            click.echo(_notice(file or _save_anywhere(synopsis, output, interrupted)), err=True)
        raise


def _save_anywhere(synopsis: Synopsis, output: str, interrupted: bool) -> str | None:
    """Save a synopsis in a new file after a failed run. Return its path, or None on failure.

    The folder of `output`, the working folder, the home folder and the temporary folder are tried
    in turn. The last is the worst, since the system empties it. The order is reversed if the run
    was `interrupted`, since whoever stops a run wants no new files among their own.
    """
    folders = Path(output).parent.absolute, Path.cwd, Path.home, tempfile.gettempdir
    for folder in reversed(folders) if interrupted else folders:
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


def _notice(file: str | None) -> str:
    """Return the message, after a failed run, that the privacy budget is spent all the same.

    It names the `file` in which the synopsis was saved, or says that it could not be saved.
    """
    if file is None:
        return (
            "The privacy budget is spent, and the synopsis could not be saved anywhere. "
            "Another run spends it again: give that one --save-synopsis on a disk with room."
        )
    return (
        f"The privacy budget is spent, and another run would spend it again. The synopsis is in "
        f"{file}. Draw from it at no cost: dptraj sample {shlex.quote(file)} --output FILE"
    )
