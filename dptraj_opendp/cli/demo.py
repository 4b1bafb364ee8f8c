"""Define `dptraj demo`, which simulates a city, synthesizes its trips and evaluates them."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dptraj_opendp.cli.evaluate import evaluate
from dptraj_opendp.cli.synthesize import synthesize
from dptraj_opendp.core.errors import InvalidArgument

if TYPE_CHECKING:
    import polars as pl


@click.command()
@click.option("--output", "-o", metavar="FOLDER", default="dptraj-demo", show_default=True)
@click.option("--trips", type=int, default=30_000, show_default=True, help="Trips to simulate.")
@click.option("--epsilon", type=float, default=1.0, show_default=True, help="The privacy budget.")
def demo(output: str, trips: int, epsilon: float) -> None:
    """Run the whole job on a simulated city. No real data is involved."""
    from dptraj_opendp._atomic import replacing
    from dptraj_opendp.core.measurements.executor import check_budget
    from dptraj_opendp.simulate import SIMULATED_BOX, simulate_city
    from dptraj_opendp.synopsis.value import load_synopsis

    check_budget("epsilon", epsilon)
    city = _between_corners(simulate_city(trips).drop("user_id"))
    folder = Path(output)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InvalidArgument(
            f"cannot create the folder {folder} ({error.strerror}): choose another with --output"
        ) from None
    real, synthetic = folder / "simulated_city.csv", folder / "synthetic.csv"
    with replacing(real) as temporary:
        city.write_csv(temporary)
    click.echo(f"Simulated {trips:,} trips in a made-up city, and wrote them to {real}.")
    box = ["--bbox", str(SIMULATED_BOX)]
    synopsis = folder / "city.synopsis"
    outputs = ["--output", synthetic, "--save-synopsis", synopsis]
    _run(synthesize, real, *box, "--epsilon", epsilon, "--detail", "--times", "day", *outputs)
    grid = load_synopsis(synopsis).grid
    page = ["--html", folder / "report.html", "--title", "Simulated city: no real person is in it"]
    _run(evaluate, real, synthetic, *box, "--grid", f"{grid.rows}x{grid.columns}", *page)


def _between_corners(city: pl.DataFrame) -> pl.DataFrame:
    """Move each point of a simulated trip, but its ends, a random fraction toward the next one.

    The simulator puts points on street corners, whereas a GPS logger's fixes fall between them.
    """
    import numpy as np
    import polars as pl

    trip = pl.col("trajectory_id")
    inner = (trip == trip.shift(1)) & (trip == trip.shift(-1))
    share = pl.Series(np.random.default_rng(0).random(city.height))
    places = pl.col("lat", "lon")
    moved = (places + (places.shift(-1) - places) * share).round(6)
    return city.with_columns(pl.when(inner).then(moved).otherwise(places))


def _run(command: click.Command, *arguments: object) -> None:
    """Show a command as the user would type it, and run it."""
    words = [str(argument) for argument in arguments]
    click.echo(f"\n$ dptraj {command.name} {shlex.join(words)}")
    with command.make_context(command.name, words) as context:
        command.invoke(context)
