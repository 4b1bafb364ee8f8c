"""Define `dptraj sample`, which draws more trajectories from a saved synopsis."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

import click

from dptraj_opendp.cli import common
from dptraj_opendp.cli.display import progress_bar, show_ledger, warn
from dptraj_opendp.cli.sections import Sectioned, choice, number, section, text

if TYPE_CHECKING:
    import polars as pl

    from dptraj_opendp.sampling import Routing
    from dptraj_opendp.synopsis.value import Synopsis
    from dptraj_opendp.synthesis.settings import SamplingOptions


OUTPUT_OPTIONS = {
    "--output -o": text(
        "FILE", "Points: .csv, .parquet. Lines: .gpkg, .geoparquet, .geojson, .gpx, .dat."
    )
    | {"required": True},
    "--size": number(int, "Trajectories to draw. [default: the noisy count]"),
    "--seed": number(int, "Seeds the generator. The noise has no seed."),
    "--max-length": number(int, "The most cells in one trajectory."),
    "--placement": choice(
        "Without detail: points at cell centres, or spread inside the same cells.",
        "centre",
        "natural",
        default="centre",
    ),
    "--start-date": text("DATE", "With times: the first, nominal, day. [default: 2024-01-01]"),
    "--point-interval": text("TIME", "With times: a point every so often, such as 15s."),
}
"""`dptraj sample` and `dptraj synthesize` share these options for what they write."""
ROAD_OPTIONS = {
    "--roads": text("FILE", "Public roads to follow: .osm.pbf, .parquet, .geojson or .gpkg."),
    "--travel-mode": choice("Whose roads those are.", "car", "bicycle", "foot", default="car"),
    "--street-volumes": text("FILE", "Also write each road's trips: .gpkg, .geojson or .parquet."),
}
"""Every command that can route trips on roads takes these options."""
_USE = {
    "--detail/--no-detail": {"default": None, "help": "Follow the fine maps. [default: if held]"},
    "--times": choice("Spread trips over this. [default: what is held]", "day", "week", "none"),
}
"""These options of `dptraj sample` choose whether to use a synopsis's fine maps and its times."""


@click.command(cls=Sectioned)
@click.argument("synopsis_file", metavar="SYNOPSIS")
@section("Output", "sampling", OUTPUT_OPTIONS)
@section("What to use of the synopsis", "use", _USE)
@section("Roads", "roads", ROAD_OPTIONS)
def sample(
    synopsis_file: str, sampling: dict[str, Any], use: dict[str, Any], roads: dict[str, Any]
) -> None:
    """Draw trajectories from a saved synopsis, at no privacy cost."""
    from dptraj_opendp import io
    from dptraj_opendp.sampling import Routing
    from dptraj_opendp.synopsis.value import load_synopsis
    from dptraj_opendp.synthesis.settings import period_of, uses_maps

    output = sampling.pop("output")
    synopsis = load_synopsis(synopsis_file)
    times = period_of(synopsis, False if use["times"] == "none" else use["times"])
    detail = uses_maps(synopsis, use["detail"])
    sampling = checked(sampling, detail, times)
    io.check_output(output, [synopsis_file], planar=synopsis.grid.box.planar)
    common.check_outputs([output, roads["street_volumes"]], [synopsis_file, roads["roads"]])
    with progress_bar():
        routing = Routing.prepare(synopsis.grid.box, **roads)
    write_sample(synopsis, output, routing, **sampling, detail=detail, times=times or False)


def checked(sampling: dict[str, Any], detail: bool, times: str | None) -> dict[str, Any]:
    """Check a command's sampling options, and return them as arguments for `sample_batches`.

    `--point-interval` is converted to seconds. `detail` and `times` say whether the sample will use
    fine maps and times, on which some of the options depend.
    """
    from dptraj_opendp.synthesis.settings import check_sampling

    if (interval := sampling["point_interval"]) is not None:
        seconds = common.parse_duration(interval, "--point-interval")
        sampling = sampling | {"point_interval": seconds}
    check_sampling(sampling["size"], cast("SamplingOptions", sampling), times)
    source = click.get_current_context().get_parameter_source("placement")
    if detail and source == click.core.ParameterSource.COMMANDLINE:
        warn("the fine maps place the points, so --placement has no effect")
    return sampling


def write_sample(synopsis: Synopsis, output: str, routing: Routing, **sampling: Any) -> None:
    """Draw trajectories from a synopsis, write them to `output`, and print their guarantee."""
    from dptraj_opendp import io
    from dptraj_opendp.synopsis.cautions import cut_durations, weak_signal
    from dptraj_opendp.synopsis.value import digest

    warn(weak_signal(synopsis))
    warn(cut_durations(synopsis))
    written = 0

    def batches() -> Iterator[pl.DataFrame]:
        """Yield the tables of synthetic points, and count their trajectories in `written`."""
        nonlocal written
        for batch in routing.batches(synopsis, **sampling):
            written = batch["trajectory_id"][-1] + 1 if batch.height else written
            yield batch

    with progress_bar():
        about = {
            "dptraj_guarantee": synopsis.ledger.guarantee,
            "dptraj_synopsis_sha256": digest(synopsis),
        }
        io.write(batches(), output, planar=synopsis.grid.box.planar, metadata=about)
    show_ledger(synopsis)
    click.echo(f"Wrote {written:,} synthetic trajectories to {output}.")
    if routing.summary:
        click.echo(routing.summary)
    if routing.street_volumes is not None:
        click.echo(f"Wrote the street volumes to {routing.street_volumes}.")
