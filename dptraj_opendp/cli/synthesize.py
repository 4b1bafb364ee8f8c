"""`dptraj synthesize`: real trajectories in, synthetic ones out."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dptraj_opendp.cli import common
from dptraj_opendp.cli.display import show_plan, warn
from dptraj_opendp.cli.input_options import input_options
from dptraj_opendp.cli.rescue import keeping
from dptraj_opendp.cli.sample import OUTPUT_OPTIONS, ROAD_OPTIONS, checked, prepared, write_sample
from dptraj_opendp.cli.sections import Sectioned, choice, flag, number, section, text
from dptraj_opendp.core.errors import InvalidArgument

if TYPE_CHECKING:
    from dptraj_opendp.io import ReadOptions
    from dptraj_opendp.releases.budget import Spend
    from dptraj_opendp.releases.plan import Plan
    from dptraj_opendp.releases.sources import Source
    from dptraj_opendp.synopsis.methods import Method

_PRIVACY = {
    "--epsilon": number(float, "The privacy budget ε."),
    "--delta": number(float, "With --epsilon: (ε, δ)-DP, with Gaussian noise."),
    "--rho": number(float, "Instead of --epsilon: ρ-zCDP, with Gaussian noise."),
    "--privacy-unit": choice("What is protected. [default: trajectory]", "trajectory", "user"),
    "--max-trips-per-user": number(int, "Keep K trips a user, or weigh users down to K.", "K"),
    "--split-gap": text("TIME", "Cut traces at longer pauses, such as 10m."),
}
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
_DETAIL_AND_TIMES = {
    "--detail": flag("Spend part of the budget on fine maps, and follow their streets."),
    "--times": choice("Spend part on the rhythm of starts and on durations.", "day", "week"),
    "--timezone": text("NAME", "Whose clocks count, such as Europe/Lisbon. [default: UTC]"),
}
_OUTPUT = OUTPUT_OPTIONS | {
    "--save-synopsis": text("FILE", "Also save the synopsis, for `dptraj sample`.")
}
_SERIES = {
    "--budget": text("FILE", "Charge this budget, and take its unit and an even share."),
    "--label": text("NAME", "Names the release. A budget spends it once. [default: the period]"),
    "--period": text("FROM/UNTIL", "Use the trips that start from one date up to another."),
    "--dry-run": flag("Show the plan and its charge, and read no data."),
}
_ENGINE = {
    "--engine": choice("Where to count.", "local", "spark", default="local"),
    "--master": text("URL", "The Spark master. [default: local[2]]"),
}


@click.command(cls=Sectioned)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@section("Privacy", "privacy", _PRIVACY)
@section("A series of releases", "series", _SERIES)
@section("Area and method", "model", _AREA_AND_METHOD)
@section("Detail and times", "extras", _DETAIL_AND_TIMES)
@section("Output", "sampling", _OUTPUT)
@section("Roads", "roads", ROAD_OPTIONS)
@input_options
@section("Engine", "engine", _ENGINE)
def synthesize(
    inputs: tuple[str, ...],
    privacy: dict[str, Any],
    series: dict[str, Any],
    model: dict[str, Any],
    extras: dict[str, Any],
    sampling: dict[str, Any],
    roads: dict[str, Any],
    read_options: ReadOptions,
    engine: dict[str, Any],
) -> None:
    """Release synthetic trajectories under differential privacy.

    \b
    Example:
      dptraj synthesize trips.csv --bbox -8.665,41.104,-8.528,41.250 --epsilon 1 \\
          --delta 1e-6 --privacy-unit user --detail --times day \\
          --output synthetic.csv --save-synopsis trips.synopsis

    INPUT is one or more files, globs or folders. Without --budget, every run spends anew.
    """
    from dptraj_opendp import io
    from dptraj_opendp.cli.terminal import Terminal
    from dptraj_opendp.releases.budget import Spend
    from dptraj_opendp.releases.flow import run
    from dptraj_opendp.releases.plan import Plan
    from dptraj_opendp.synopsis.cautions import large_delta

    output, save_synopsis = sampling.pop("output"), sampling.pop("save_synopsis")
    budget, dry_run = series.pop("budget"), series.pop("dry_run")
    settings = _settings(inputs, read_options, privacy, extras, **model) | series
    if settings["split_gap"] and not (
        budget or settings["privacy_unit"] or settings["max_trips_per_user"]
    ):
        raise InvalidArgument(
            "--split-gap turns one record into many trips: also give --max-trips-per-user, or "
            "--privacy-unit user"
        )
    spend = None if budget is None else Spend.of(budget, **settings)
    plan = Plan(**settings) if spend is None else spend.plan
    source = _source(inputs, read_options, **engine)
    sampling = checked(sampling, plan.detail, plan.times)
    files = [name for name in inputs if engine["engine"] != "spark" or "://" not in name]
    if spend is not None and spend.stored is not None:  # Its input may be long gone.
        files = [name for name in files if Path(name).exists()]
    io.check_output(output, files, planar=plan.box.planar)
    beside = save_synopsis is not None or roads["street_volumes"] is not None
    sources, outputs = io.input_files(files) if files and beside else [], [output]
    if save_synopsis is not None:
        common.check_side_file(save_synopsis, [output, *sources])
        outputs.append(save_synopsis)
    routing = prepared(plan.box, roads, outputs, sources)

    if dry_run:
        show_plan(plan, spend)
        return
    _advise(plan, spend, save_synopsis, labelled=bool(series["label"] or series["period"]))
    if spend is None:
        synopsis = run(plan, source, Terminal())
    else:
        synopsis = spend.stored or spend.run(source, Terminal())
    with keeping(synopsis, save_synopsis, output, spend):
        warn(large_delta(synopsis))
        write_sample(synopsis, output, routing, **sampling)
    if save_synopsis is not None:
        click.echo(f"Saved the synopsis to {save_synopsis}.")


def _advise(plan: Plan, spend: Spend | None, save_synopsis: str | None, labelled: bool) -> None:
    """Tell the publisher what follows from the options, before any data is read."""
    if spend is not None and spend.stored is not None:
        click.echo(f"{spend.label} is in the budget: using its synopsis, at no cost.", err=True)
        return
    if plan.privacy_unit == "user" and plan.delta is None and plan.rho is None:
        where = "" if spend is None else " in the next budget"
        click.echo(f"For users, a δ such as --delta 1e-6{where} would buy much accuracy.", err=True)
    if spend is not None and not labelled:
        warn("without --label or --period, a run that is tried again is charged again")
    if spend is None and save_synopsis is not None and Path(save_synopsis).exists():
        warn(
            f"this replaces {save_synopsis}, so the privacy that it spent loses its record, and "
            "still counts: keep each synopsis under its own name, or use --budget"
        )


def _settings(
    inputs: tuple[str, ...],
    options: ReadOptions,
    privacy: dict[str, Any],
    extras: dict[str, Any],
    bbox: str | None,
    grid: str | None,
    **method: Any,
) -> dict[str, Any]:
    """Return the fields of a `Plan`, but for those of a series."""
    if bbox is None:
        raise InvalidArgument(
            "--bbox W,S,E,N is missing: take the area from public knowledge, never from the data"
        )
    if (gap := privacy["split_gap"]) is not None:
        privacy = privacy | {"split_gap": common.parse_duration(gap, "--split-gap")}
    common.enable_opendp()
    return {
        "box": common.box_for(bbox, options.planar, inputs),
        "grid": None if grid is None else common.parse_grid(grid),
        "method": _method(**method),
        **privacy,
        **{name: value for name, value in extras.items() if value is not None},
    }


def _source(
    inputs: tuple[str, ...], options: ReadOptions, engine: str, master: str | None
) -> Source:
    from dptraj_opendp.releases.sources import Files, OnSpark

    if master is not None and engine != "spark":
        raise InvalidArgument("--master needs --engine spark")
    files = Files(inputs, options)
    return OnSpark(files, master or "local[2]") if engine == "spark" else files


def _method(method: str, order: int | None, **paper_settings: Any) -> Method:
    from dptraj_opendp.synopsis.methods import Paper, as_method

    given = {key: value for key, value in paper_settings.items() if value is not None}
    if given and method != Paper.name:
        raise InvalidArgument(f"--{next(iter(given)).replace('_', '-')} needs --method paper")
    return as_method(Paper(**given) if given else method, order)
