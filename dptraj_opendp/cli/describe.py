"""`dptraj describe` shows what releases guarantee, and `dptraj budget` keeps their account."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import click

from dptraj_opendp.cli import common
from dptraj_opendp.cli.sections import choice
from dptraj_opendp.core.errors import InvalidArgument

_UNIT = choice("What every release must protect.", "trajectory", "user", default="trajectory")
"""These are click's settings for the `--privacy-unit` option of `dptraj budget create`."""
_JSON = click.option("--json", "as_json", is_flag=True, help="Print the facts as JSON.")
"""This decorator gives a command the flag `--json`."""
_MARKDOWN = click.option("--markdown", is_flag=True, help="Print a privacy statement to publish.")
"""This decorator gives a command the flag `--markdown`."""


@click.command()
@click.argument("synopses", metavar="SYNOPSIS...", nargs=-1, required=True)
@_JSON
@_MARKDOWN
@click.option("--delta", type=float, help="Also state a total ρ as an ε at this δ.")
def describe(synopses: Sequence[str], as_json: bool, markdown: bool, delta: float | None) -> None:
    """Show the guarantee of saved synopses, and their loss together.

    SYNOPSIS is one or more files, folders of *.synopsis files, or one budget file.
    """
    if as_json and markdown:
        raise InvalidArgument("--json and --markdown both go to standard output: give one of them")
    from dptraj_opendp.review import formats, statement
    from dptraj_opendp.review.together import Review

    common.enable_opendp()
    if markdown and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")  # The statement is a file, whatever the locale.
    form = statement.to_markdown if markdown else formats.to_json if as_json else formats.to_text
    click.echo(form(Review.of(synopses, delta)))


@click.group()
def budget() -> None:
    """Keep one privacy budget for many releases."""
    common.enable_opendp()


@budget.command()
@click.argument("path", metavar="FILE")
@click.option("--epsilon", type=float, help="The total ε of all releases.")
@click.option("--delta", type=float, help="With --epsilon: (ε, δ)-DP, composed under zCDP.")
@click.option("--rho", type=float, help="Instead of --epsilon: the total ρ of zCDP.")
@click.option("--privacy-unit", **_UNIT)
@click.option("--releases", type=int, help="Give each run an even share, of this many.")
def create(path: str, **terms: Any) -> None:
    """Make a new budget file. It never replaces one."""
    from dptraj_opendp.releases.budget import Budget
    from dptraj_opendp.review.text import budget_lines

    click.echo("\n".join([f"Created {path}", *budget_lines(Budget.create(path, **terms).status())]))


@budget.command()
@click.argument("path", metavar="FILE")
@_JSON
@_MARKDOWN
@click.pass_context
def show(context: click.Context, path: str, as_json: bool, markdown: bool) -> None:
    """Show what a budget allows, what each release spent, and what is left."""
    import json

    from dptraj_opendp.releases.budget import Budget
    from dptraj_opendp.review.text import budget_lines

    status = Budget(path).status()
    if markdown:
        context.invoke(describe, synopses=[path], as_json=as_json, markdown=True)
    elif as_json:
        click.echo(json.dumps(status, indent=2))
    else:
        click.echo("\n".join([path, *budget_lines(status)]))
