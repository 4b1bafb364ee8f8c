"""`dptraj describe`: what saved synopses guarantee, alone and together."""

from __future__ import annotations

import sys

import click

from dptraj_opendp.cli import common
from dptraj_opendp.core.errors import InvalidArgument


@click.command()
@click.argument("synopses", metavar="SYNOPSIS...", nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="Print the facts as JSON.")
@click.option("--markdown", is_flag=True, help="Print a privacy statement to publish.")
def describe(synopses: tuple[str, ...], as_json: bool, markdown: bool) -> None:
    """Show the guarantee of saved synopses, and their loss together."""
    if as_json and markdown:
        raise InvalidArgument("--json and --markdown both go to standard output: give one of them")
    from dptraj_opendp.review import formats, statement
    from dptraj_opendp.review.together import Review

    common.enable_opendp()
    review = Review.of(synopses)
    if markdown:
        if hasattr(sys.stdout, "reconfigure"):  # The statement is a file, whatever the locale.
            sys.stdout.reconfigure(encoding="utf-8")
        click.echo(statement.to_markdown(review))
    else:
        click.echo(formats.to_json(review) if as_json else formats.to_text(review))
