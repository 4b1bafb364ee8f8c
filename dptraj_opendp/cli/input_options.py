"""The options of every command that reads trajectories, and the report on what it read."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from dptraj_opendp._reading_options import ROLES, SETTINGS
from dptraj_opendp.cli.sections import choice, flag, number, section, text

if TYPE_CHECKING:
    from dptraj_opendp.io import ReadOptions, Report


def _flags() -> Iterator[tuple[str, dict[str, Any]]]:
    yield (
        "--schema",
        text("FILE", "Guess nothing: read as this file from `inspect --write-schema` says."),
    )
    hint = " A COLUMN is a name, a position counted from 1, or none."
    for role, about in ROLES.items():
        yield f"--{role}-column", text("COLUMN", _sentence(about) + hint * (role == "trajectory"))
    for name, setting in SETTINGS.items():
        option, help = "--" + name.replace("_", "-"), _sentence(setting.about)
        if name == "header":
            yield "--header/--no-header", {"default": None, "help": help}
        elif setting.flag == "choice":
            yield option, choice(help, *setting.choices.split())
        elif setting.flag is not None:
            kind = int if setting.flag == "N" else str
            yield option, number(kind, help, setting.flag) if setting.flag else flag(help)


def _sentence(about: str) -> str:
    return f"{about[0].upper()}{about[1:]}."


def _read_options(**fields: Any) -> ReadOptions:
    from dptraj_opendp.io import ReadOptions

    return ReadOptions(**fields)


input_options = section("Reading", "read_options", dict(_flags()), _read_options)


def counted(report: Report) -> str:
    """The numbers of trajectories, points and users, as words."""
    users = "" if report.users is None else f", users: {report.users:,}"
    return f"trajectories: {report.trajectories:,}, points: {report.points:,}{users}"


def remarks(report: Report) -> list[str]:
    """A line for each guess, each reason for dropping something, and each warning."""
    return [
        *(f"Guessed: {guess}" for guess in report.guesses),
        *(f"Dropped: {count:,} {reason}" for reason, count in report.dropped.items()),
        *(f"Warning: {warning}" for warning in report.warnings),
    ]


def columns_used(report: Report) -> str:
    """Which column served each role."""
    return ", ".join(f"{role} = {name!r}" for role, name in report.columns.items())


def show_report(report: Report) -> None:
    """Tell the data's owner, on standard error, how the input was understood."""
    click.echo(f"Read (not private, for the data's owner): {counted(report)}", err=True)
    columns = [f"Columns: {columns_used(report)}"] if report.columns else []
    for line in (*columns, *remarks(report)):
        click.echo(f"  {line}", err=True)
