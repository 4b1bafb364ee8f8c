"""`dptraj audit` tries to refute the privacy claim of the mechanism, or of one release."""

from __future__ import annotations

import contextlib
import io
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Final

import click

from dptraj_opendp.cli import common
from dptraj_opendp.cli.input_options import input_options
from dptraj_opendp.cli.sections import Sectioned, choice, number, section, text
from dptraj_opendp.cli.synthesize import synthesize
from dptraj_opendp.core.errors import InvalidArgument

if TYPE_CHECKING:
    from dptraj_opendp.audit import Check, Report
    from dptraj_opendp.io import ReadOptions

MOST_WITNESSES: Final = 8
"""`dptraj audit` prints the evidence of at most this many failed checks. Its files hold all."""

_NAME_WIDTH: Final = 60
"""The column of check names in the table of `dptraj audit` is this many characters wide."""

_MECHANISM = {
    "--epsilon": number(float, "The budget ε to audit. [default: 1]"),
    "--delta": number(float, "With --epsilon: audit (ε, δ)-DP."),
    "--rho": number(float, "Instead of --epsilon: audit ρ-zCDP."),
    "--order": number(int, "Cells to look back. [default: the method chooses]"),
    "--method": choice("[default: both]", "fitted", "paper"),
    "--privacy-unit": choice("Whom the games protect. [default: trajectory]", "trajectory", "user"),
    "--max-trips-per-user": number(int, "Play the games on users, with this cap or K.", "K"),
    "--trials": number(
        int, "Canaries for each method; 1500000 is thorough. [default: up to 200000]"
    ),
}
"""These options of `dptraj audit` choose the mechanism to attack, and the number of trials."""
_RELEASE = {
    "--release": text("SYNOPSIS", "Audit this saved synopsis, and not the mechanism."),
    "--split-gap": text("TIME", "The release's gap, if its synopsis is too old to record it."),
}
"""These options make `dptraj audit` check one saved synopsis."""
_REPORTS = {
    "--alpha": number(float, "The most chance of a false alarm, over the whole audit.")
    | {"default": 1e-6, "show_default": True},
    "--json": text("FILE", "Write every check as JSON."),
    "--junit": text("FILE", "Write JUnit XML, for CI."),
    "--html": text("FILE", "Write a self-contained page."),
}
"""These options of `dptraj audit` set its false-alarm rate and name its report files."""


@click.command(cls=Sectioned)
@click.argument("inputs", metavar="[INPUT]...", nargs=-1)
@section("The mechanism", "mechanism", _MECHANISM)
@section("One release", "release", _RELEASE)
@section("Reports", "reports", _REPORTS)
@input_options
def audit(
    inputs: tuple[str, ...],
    mechanism: dict[str, Any],
    release: dict[str, Any],
    reports: dict[str, Any],
    read_options: ReadOptions,
) -> None:
    """Attack the mechanism, or check one release. The status is 1 on a violation.

    \b
    dptraj audit                                      on made-up data, in a minute or two
    dptraj audit --release trips.synopsis             does its ledger add up?
    dptraj audit --release trips.synopsis trips.csv   is its noise as declared? NOT private
    """
    from dptraj_opendp.audit import audit_dptraj, audit_release, write_reports
    from dptraj_opendp.io import ReadOptions, input_files

    synopsis, gap, alpha = release["release"], release["split_gap"], reports.pop("alpha")
    flags = [f"--{key.replace('_', '-')}" for key, value in mechanism.items() if value is not None]
    if synopsis is not None and flags:
        raise InvalidArgument(f"--release takes its settings from the synopsis: give no {flags[0]}")
    if synopsis is None and (inputs or gap is not None or read_options != ReadOptions()):
        raise InvalidArgument(
            "an input and its options go with --release SYNOPSIS: without that, the audit "
            "makes up its own data"
        )
    outputs = {kind: path for kind, path in reports.items() if path is not None}
    common.check_outputs(outputs.values(), [synopsis, *(input_files(inputs) if inputs else ())])
    shown: list[Check] = []

    def show(check: Check) -> None:
        """Print a finished check as a row, with the table's header before the first one."""
        if not shown:
            click.echo(_line("check", "of", "claimed", "at least", "could see", "violation"))
        shown.append(check)
        click.echo(_row(check))

    if synopsis is None:
        common.enable_opendp()
        report = audit_dptraj(**mechanism, alpha=alpha, command=run_quietly, on_check=show)
    else:
        gap = None if gap is None else common.parse_duration(gap, "--split-gap")
        data = inputs or None
        report = audit_release(
            synopsis, data, options=read_options, split_gap=gap, alpha=alpha, on_check=show
        )
    _conclude(report, synopsis is not None)
    for kind, path in outputs.items():
        write_reports(report, **{kind: path})
        click.echo(f"Wrote {path}.")
    if not report.passed:
        raise click.exceptions.Exit(1)


def run_quietly(arguments: Sequence[str]) -> str:
    """Run `dptraj synthesize` in this process, and return what it wrote to standard output.

    The audit can then observe the noise that the command draws. `arguments` starts with the
    command's name. Standard error is discarded.
    """
    with (
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.redirect_stderr(io.StringIO()),
        synthesize.make_context(arguments[0], list(arguments[1:])) as context,
    ):
        synthesize.invoke(context)
    return printed.getvalue()


def _conclude(report: Report, of_release: bool) -> None:
    """Print the evidence of an audit's failed checks, its verdict, and the verdict's limits.

    `of_release` says that a saved synopsis was audited, and not the mechanism.
    """
    failed = [check for check in report.checks if not check.passed]
    for check in failed[:MOST_WITNESSES]:
        click.echo(f"\n{check}")
    if more := len(failed[MOST_WITNESSES:]):
        click.echo(f"\nAnd {more} more: --json, --junit and --html give every witness.")
    click.echo(f"\nAudited {report.subject}.\n{report}")
    if not of_release:
        if report.passed:
            click.echo(
                "That is no proof. A game misses a loss below what it could see, and any loss "
                "that its canaries or its events do not touch."
            )
    elif report.private:
        click.echo("The synopsis alone says little of its noise: give the input too, to test that.")
    elif any(check.kind == "release" for check in failed):
        click.echo(
            "Another input, other reading options or a missing --split-gap look like faulty "
            "noise too: check those first."
        )


def _row(check: Check) -> str:
    """Format a check as a row of the audit's table. A long name wraps onto further lines."""
    from dptraj_opendp.audit.results import SYMBOLS, figure

    name, *rest = textwrap.wrap(check.name, _NAME_WIDTH, subsequent_indent="  ")
    values = check.claimed, check.lower_bound, check.detectable
    # From ten million on, a number with all its digits is wider than its column.
    figures = ("-" if v is None else figure(v) if v < 1e7 else f"{v:.4g}" for v in values)
    verdict = "none" if check.passed else click.style("FOUND", fg="red", bold=True)
    return "\n".join([_line(name, SYMBOLS[check.quantity], *figures, verdict), *rest])


def _line(name: str, *cells: str) -> str:
    """Return one line of the table that `dptraj audit` prints, with its columns aligned."""
    return name.ljust(_NAME_WIDTH) + " {:8} {:>9} {:>9} {:>9}  {}".format(*cells)
