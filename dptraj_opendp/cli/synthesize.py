"""`dptraj synthesize`: real trajectories in, synthetic ones out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from dptraj_opendp.cli import common
from dptraj_opendp.cli.display import progress_bar, warn
from dptraj_opendp.cli.input_options import input_options, show_report
from dptraj_opendp.cli.sample import write_sample
from dptraj_opendp.cli.spark_input import spark_trajectories
from dptraj_opendp.errors import InvalidArgument

if TYPE_CHECKING:
    from dptraj_opendp.grid import Box
    from dptraj_opendp.io import ReadOptions
    from dptraj_opendp.methods import Method


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("--bbox", metavar="W,S,E,N", help="The public area. Never take it from the data.")
@click.option("--epsilon", type=float, help="The privacy budget ε.")
@click.option("--delta", type=float, help="With --epsilon: (ε, δ)-DP, with Gaussian noise.")
@click.option("--rho", type=float, help="Instead of --epsilon: ρ-zCDP, with Gaussian noise.")
@click.option(
    "--max-trips-per-user", type=int, help="Protect whole users, keeping K trips of each."
)
@click.option("--split-gap", metavar="TIME", help="Cut traces at longer pauses, such as 10m.")
@click.option("--grid", metavar="N|RxC", help="Cells a side. [default: the method chooses]")
@click.option("--order", type=int, help="Cells to look back. [default: the method chooses]")
@click.option(
    "--method", type=click.Choice(["fitted", "paper"]), default="fitted", show_default=True
)
@click.option("--tree-share", type=float, help="Paper only: the tree's share. [default: 0.6]")
@click.option(
    "--level-split",
    type=click.Choice(["decremental", "uniform", "geometric"]),
    help="Paper only: how the levels divide it. [default: decremental]",
)
@click.option("--level-offset", type=float, help="Paper only: flattens that split. [default: 0.8]")
@common.sampling_options
@click.option(
    "--save-synopsis", metavar="FILE", help="Also save the synopsis, for `dptraj sample`."
)
@click.option("--engine", type=click.Choice(["local", "spark"]), default="local", show_default=True)
@click.option("--master", metavar="URL", help="The Spark master. [default: local[2]]")
@input_options
def synthesize(
    inputs: tuple[str, ...],
    bbox: str | None,
    epsilon: float | None,
    delta: float | None,
    rho: float | None,
    max_trips_per_user: int | None,
    split_gap: str | None,
    grid: str | None,
    order: int | None,
    method: str,
    tree_share: float | None,
    level_split: str | None,
    level_offset: float | None,
    output: str,
    save_synopsis: str | None,
    engine: str,
    master: str | None,
    read_options: ReadOptions,
    **sampling: Any,
) -> None:
    """Release synthetic trajectories under differential privacy.

    INPUT is one or more files, globs or folders. Every run spends its budget anew.
    """
    from dptraj_opendp import api, io
    from dptraj_opendp.synthesis.generate import check_sampling

    if bbox is None:
        raise InvalidArgument(
            "--bbox W,S,E,N is missing: take the area from public knowledge, never from the data"
        )
    if split_gap is not None and max_trips_per_user is None:
        raise InvalidArgument(
            "--split-gap turns one record into many trips: also give --max-trips-per-user"
        )
    if master is not None and engine != "spark":
        raise InvalidArgument("--master needs --engine spark")
    box = common.box_for(bbox, bool(read_options.planar), inputs)
    gap = None if split_gap is None else common.parse_duration(split_gap)
    shape = None if grid is None else common.parse_grid(grid)
    settings = _method(
        method, order, tree_share=tree_share, level_split=level_split, level_offset=level_offset
    )
    check_sampling(**sampling)
    common.enable_opendp()
    measurement = api.plan(box, epsilon, delta, rho, shape, settings, max_trips_per_user, gap)
    files = [name for name in inputs if engine != "spark" or "://" not in name]
    io.check_output(output, files, planar=box.planar)
    if save_synopsis is not None:
        common.check_side_file(save_synopsis, [output, *(io.input_files(files) if files else ())])

    by_user = max_trips_per_user is not None
    source = _local_trajectories
    if engine == "spark":
        source = partial(spark_trajectories, master=master or "local[2]")
    with source(inputs, read_options, box, by_user, bool(gap)) as (data, user_column):
        warn(api.unit_notice(user_column, by_user, "--max-trips-per-user"))
        with progress_bar():
            synopsis = api.release(measurement, data)
    del data
    if save_synopsis is not None:
        synopsis.save(save_synopsis)
    write_sample(synopsis, output, **sampling)
    if save_synopsis is not None:
        click.echo(f"Saved the synopsis to {save_synopsis}.")


@contextmanager
def _local_trajectories(
    inputs: Sequence[str], options: ReadOptions, box: Box, by_user: bool, keep_times: bool
) -> Iterator[tuple[object, str | None]]:
    from dptraj_opendp import io

    with progress_bar():
        reading = io.read(inputs, options, box=box, by_user=by_user, keep_times=keep_times)
    show_report(reading.report)
    yield reading.data, reading.report.user_column


def _method(name: str, order: int | None, **paper_settings: Any) -> Method:
    from dptraj_opendp.methods import Paper, as_method

    given = {key: value for key, value in paper_settings.items() if value is not None}
    if given and name != Paper.name:
        raise InvalidArgument(f"--{next(iter(given)).replace('_', '-')} needs --method paper")
    return as_method(Paper(**given) if given else name, order)
