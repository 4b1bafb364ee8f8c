"""`dptraj budget`: make a privacy budget that lasts across runs, and show what is spent."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from dptraj_opendp.cli import common
from dptraj_opendp.cli.describe import format_options, print_review

if TYPE_CHECKING:
    from dptraj_opendp.core.ledger import Unit


@click.group()
def budget() -> None:
    """Keep one privacy budget for many releases."""


@budget.command()
@click.argument("path", metavar="FILE")
@click.option("--epsilon", type=float, help="The total ε of all releases.")
@click.option("--delta", type=float, help="With --epsilon: (ε, δ)-DP, composed under zCDP.")
@click.option("--rho", type=float, help="Instead of --epsilon: the total ρ of zCDP.")
@click.option(
    "--privacy-unit",
    type=click.Choice(["trajectory", "user"]),
    default="trajectory",
    show_default=True,
    help="What every release must protect.",
)
@click.option("--releases", type=int, help="Give each run an even share, of this many.")
def create(
    path: str,
    epsilon: float | None,
    delta: float | None,
    rho: float | None,
    privacy_unit: Unit,
    releases: int | None,
) -> None:
    """Make a new budget file. It never replaces one."""
    from dptraj_opendp.releases.budget import Budget
    from dptraj_opendp.review.series import account_lines

    common.enable_opendp()
    made = Budget.create(
        path, epsilon, delta=delta, rho=rho, privacy_unit=privacy_unit, releases=releases
    )
    click.echo("\n".join([f"Created {path}", *account_lines(made.status())]))


@budget.command()
@click.argument("path", metavar="FILE")
@format_options
def show(path: str, as_json: bool, markdown: bool) -> None:
    """Show what a budget allows, what each release spent, and what is left."""
    import json

    from dptraj_opendp.releases.budget import Budget
    from dptraj_opendp.review.series import account_lines

    common.enable_opendp()
    status = Budget(path).status()
    if markdown:
        print_review([path], as_json, markdown, None)
    elif as_json:
        click.echo(json.dumps(status, indent=2))
    else:
        click.echo("\n".join([path, *account_lines(status)]))
