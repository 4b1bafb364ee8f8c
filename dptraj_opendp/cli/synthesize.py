"""`dptraj synthesize` reads real trajectories, and writes synthetic ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from dptraj_opendp.cli import common
from dptraj_opendp.cli.display import progress_bar, warn
from dptraj_opendp.cli.input_options import input_options
from dptraj_opendp.cli.sample import OUTPUT_OPTIONS, ROAD_OPTIONS, checked, write_sample
from dptraj_opendp.cli.sections import Sectioned, choice, flag, number, section, text
from dptraj_opendp.core.errors import InvalidArgument

if TYPE_CHECKING:
    from dptraj_opendp.io import ReadOptions

_PRIVACY = {
    "--epsilon": number(float, "The privacy budget ε."),
    "--delta": number(float, "With --epsilon: (ε, δ)-DP, with Gaussian noise."),
    "--rho": number(float, "Instead of --epsilon: ρ-zCDP, with Gaussian noise."),
    "--privacy-unit": choice("What is protected. [default: trajectory]", "trajectory", "user"),
    "--max-trips-per-user": number(int, "Keep K trips a user, or weigh users down to K.", "K"),
    "--split-gap": text("TIME", "Cut traces at longer pauses, such as 10m."),
}
"""These options of `dptraj synthesize` set the privacy loss and the privacy unit."""
_AREA_AND_METHOD = {
    "--bbox": text("W,S,E,N", "The public area. Never take it from the data."),
    "--grid": text("N|RxC", "Cells a side. [default: the method chooses]"),
    "--order": number(int, "Cells to look back. [default: the method chooses]"),
    "--method": choice("Ours, or DPTraj-PM as published.", "fitted", "paper", default="fitted"),
    "--tree-share": number(float, "Paper only: the tree's share. [default: 0.6]"),
    "--level-split": choice(
        "Paper only: how the levels divide it. [default: decremental]",
        "decremental",
        "uniform",
        "geometric",
    ),
    "--level-offset": number(float, "Paper only: flattens that split. [default: 0.8]"),
}
"""These options of `dptraj synthesize` set the bounding box, the grid and the synthesis method."""
_DETAIL_AND_TIMES = {
    "--detail": flag("Spend part of the budget on fine maps, and follow their streets."),
    "--times": choice("Spend part on the rhythm of starts and on durations.", "day", "week"),
    "--timezone": text("NAME", "Whose clocks count, such as Europe/Lisbon. [default: UTC]"),
}
"""These options of `dptraj synthesize` spend part of the budget on fine maps and on times."""
_OUTPUT = OUTPUT_OPTIONS | {
    "--save-synopsis": text("FILE", "Also save the synopsis, for `dptraj sample`.")
}
"""These options of `dptraj synthesize` say which sample to draw, and which files to write."""
_SERIES = {
    "--budget": text("FILE", "Charge this budget, and take its unit and an even share."),
    "--label": text("NAME", "Names the release. A budget spends it once. [default: the period]"),
    "--period": text("FROM/UNTIL", "Use the trips that start from one date up to another."),
    "--dry-run": flag("Show the plan and its charge, and read no data."),
}
"""These options of `dptraj synthesize` charge a release to a budget that several share."""
_ENGINE = {
    "--engine": choice("Where to count.", "local", "spark", default="local"),
    "--master": text("URL", "The Spark master. [default: local[2]]"),
}
"""These options of `dptraj synthesize` choose between counting locally and on Spark."""


@click.command(cls=Sectioned)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@section("Privacy", "options", _PRIVACY)
@section("A series of releases", "options", _SERIES)
@section("Area and method", "options", _AREA_AND_METHOD)
@section("Detail and times", "options", _DETAIL_AND_TIMES)
@section("Output", "sampling", _OUTPUT)
@section("Roads", "roads", ROAD_OPTIONS)
@input_options
@section("Engine", "options", _ENGINE)
def synthesize(
    inputs: tuple[str, ...],
    options: dict[str, Any],
    sampling: dict[str, Any],
    roads: dict[str, Any],
    read_options: ReadOptions,
) -> None:
    """Release synthetic trajectories under differential privacy.

    \b
    Example:
      dptraj synthesize trips.csv --bbox -8.665,41.104,-8.528,41.250 --epsilon 1 \\
          --delta 1e-6 --privacy-unit user --detail --times day \\
          --output synthetic.csv --save-synopsis trips.synopsis

    INPUT is one or more files, globs or folders. Without --budget, every run spends anew.
    """
    from pathlib import Path

    from dptraj_opendp import io
    from dptraj_opendp.cli.publisher import Terminal, advise, saved, show_plan
    from dptraj_opendp.releases.budget import Spend
    from dptraj_opendp.releases.flow import run
    from dptraj_opendp.releases.plan import Plan
    from dptraj_opendp.releases.sources import Files, OnSpark
    from dptraj_opendp.sampling import Routing
    from dptraj_opendp.synopsis.cautions import large_delta

    output, save_synopsis = sampling.pop("output"), sampling.pop("save_synopsis")
    budget, dry_run = options.pop("budget"), options.pop("dry_run")
    on_spark, master = options.pop("engine") == "spark", options.pop("master")
    settings = _settings(options, inputs, read_options.planar)
    limited = budget or settings.get("privacy_unit") or settings.get("max_trips_per_user")
    if settings.get("split_gap") and not limited:
        raise InvalidArgument(
            "--split-gap turns one record into many trips: also give --max-trips-per-user, or "
            "--privacy-unit user"
        )
    if master is not None and not on_spark:
        raise InvalidArgument("--master needs --engine spark")
    common.enable_opendp()
    spend = None if budget is None else Spend.of(budget, **settings)
    plan = Plan(**settings) if spend is None else spend.plan
    local = Files(inputs, read_options)
    source = OnSpark(local, master or "local[2]") if on_spark else local
    sampling = checked(sampling, plan.detail, plan.times)
    files = [name for name in inputs if not on_spark or "://" not in name]
    if spend is not None and spend.stored is not None:  # Its input may be long gone.
        files = [name for name in files if Path(name).exists()]
    io.check_output(output, files, planar=plan.box.planar)
    others = [save_synopsis, roads["street_volumes"]]
    sources = io.input_files(files) if files and any(others) else []
    common.check_outputs([output, *others], [*sources, roads["roads"]])
    with progress_bar():
        routing = Routing.prepare(plan.box, **roads)

    if dry_run:
        show_plan(plan, spend)
        return
    advise(plan, spend, save_synopsis, labelled=bool(options["label"] or options["period"]))
    synopsis = run(plan, source, Terminal()) if spend is None else spend.run(source, Terminal())
    with saved(synopsis, save_synopsis, output, spend):
        warn(large_delta(synopsis))
        write_sample(synopsis, output, routing, **sampling)
    if save_synopsis is not None:
        click.echo(f"Saved the synopsis to {save_synopsis}.")


def _settings(options: dict[str, Any], inputs: Sequence[str], planar: bool) -> dict[str, Any]:
    """Check the options of `dptraj synthesize`, and return them as the settings of a release.

    The box, the grid, the gap and the method are parsed. Options that were not given are left out.
    """
    from dptraj_opendp.synopsis.methods import Paper, as_method

    given = {name: value for name, value in options.items() if value is not None}
    if "bbox" not in given:
        raise InvalidArgument(
            "--bbox W,S,E,N is missing: take the area from public knowledge, never from the data"
        )
    given["box"] = common.parse_box(given.pop("bbox"), planar, inputs)
    if "split_gap" in given:
        given["split_gap"] = common.parse_duration(given["split_gap"], "--split-gap")
    if "grid" in given:
        given["grid"] = common.parse_grid(given["grid"])
    paper = {n: given.pop(n) for n in ("tree_share", "level_split", "level_offset") if n in given}
    if paper and given["method"] != Paper.name:
        raise InvalidArgument(f"--{next(iter(paper)).replace('_', '-')} needs --method paper")
    method = Paper(**paper) if paper else given["method"]
    given["method"] = as_method(method, given.pop("order", None))
    return given
