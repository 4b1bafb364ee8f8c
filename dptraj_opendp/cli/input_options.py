"""Declare the options of every command that reads trajectories, and report what it read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import click

from dptraj_opendp._reading_options import CHOICES, ROLES, SETTINGS
from dptraj_opendp.cli.sections import choice, flag, number, section, text

if TYPE_CHECKING:
    from dptraj_opendp.io import ReadOptions, Report


def _flags() -> Iterator[tuple[str, Mapping[str, object]]]:
    """Yield each command-line flag that says how to read an input, with click's settings for it."""
    about = "Guess nothing: read as this file from `inspect --write-schema` says."
    yield "--schema", text("FILE", about)
    hint = " A COLUMN is a name, a position counted from 1, or none."
    for role, about in ROLES.items():
        yield f"--{role}-column", text("COLUMN", _sentence(about) + hint * (role == "trajectory"))
    for name, setting in SETTINGS.items():
        option, help = "--" + name.replace("_", "-"), _sentence(setting.about)
        if name == "header":
            yield "--header/--no-header", {"default": None, "help": help}
        elif setting.flag:
            yield option, number(int if setting.flag == "N" else str, help, setting.flag)
        elif setting.flag is not None:
            yield option, choice(help, *CHOICES[name]) if name in CHOICES else flag(help)


def _sentence(about: str) -> str:
    """Return a phrase with a capital letter and a full stop, for the command's help."""
    return f"{about[0].upper()}{about[1:]}."


def _read_options(**fields: Any) -> ReadOptions:
    """Build `ReadOptions` from click's values. The late import keeps `--help` quick."""
    from dptraj_opendp.io import ReadOptions

    return ReadOptions(**fields)


input_options = section("Reading", "read_options", dict(_flags()), _read_options)
"""This decorator gives a command all the flags for reading an input, as one `ReadOptions`."""


def counted(report: Report) -> str:
    """Return the numbers of trajectories, points and users in a report, as one phrase."""
    users = "" if report.users is None else f", users: {report.users:,}"
    return f"trajectories: {report.trajectories:,}, points: {report.points:,}{users}"


def report_lines(report: Report, *counts: str) -> list[str]:
    """Return the lines of text that tell the data's owner how an input was read.

    The columns that were used come first, and then the ready-made lines in `counts`. Each guess,
    each reason for dropping something and each warning follows on a line of its own.
    """
    columns = ", ".join(f"{role} = {name!r}" for role, name in report.columns.items())
    return [
        *([f"Columns: {columns}"] if columns else []),
        *counts,
        *(f"Guessed: {guess}" for guess in report.guesses),
        *(f"Dropped: {count:,} {reason}" for reason, count in report.dropped.items()),
        *(f"Warning: {warning}" for warning in report.warnings),
    ]


def show_report(report: Report) -> None:
    """Tell the data's owner, on standard error, how the input was understood."""
    click.echo(f"Read (not private, for the data's owner): {counted(report)}", err=True)
    for line in report_lines(report):
        click.echo(f"  {line}", err=True)
