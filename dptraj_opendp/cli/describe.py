"""`dptraj describe`: what saved synopses guarantee, alone and together."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

import click

from dptraj_opendp.cli import common
from dptraj_opendp.core.errors import InvalidArgument

Command = TypeVar("Command", bound=Callable[..., None])


def format_options(command: Command) -> Command:
    """Give a command `--json` and `--markdown`."""
    as_json = click.option("--json", "as_json", is_flag=True, help="Print the facts as JSON.")
    markdown = click.option(
        "--markdown", is_flag=True, help="Print a privacy statement to publish."
    )
    return as_json(markdown(command))


@click.command()
@click.argument("synopses", metavar="SYNOPSIS...", nargs=-1, required=True)
@format_options
@click.option("--delta", type=float, help="Also state a total ρ as an ε at this δ.")
def describe(synopses: tuple[str, ...], as_json: bool, markdown: bool, delta: float | None) -> None:
    """Show the guarantee of saved synopses, and their loss together.

    SYNOPSIS is one or more files, folders of *.synopsis files, or one budget file.
    """
    print_review(synopses, as_json, markdown, delta)


def print_review(paths: Sequence[str], as_json: bool, markdown: bool, delta: float | None) -> None:
    """Print the review of these files as text, as JSON or as a statement."""
    if as_json and markdown:
        raise InvalidArgument("--json and --markdown both go to standard output: give one of them")
    from dptraj_opendp.review import formats, statement
    from dptraj_opendp.review.together import Review

    common.enable_opendp()
    review = Review.of(paths, delta)
    if markdown:
        if hasattr(sys.stdout, "reconfigure"):  # The statement is a file, whatever the locale.
            sys.stdout.reconfigure(encoding="utf-8")
        click.echo(statement.to_markdown(review))
    else:
        click.echo(formats.to_json(review) if as_json else formats.to_text(review))
