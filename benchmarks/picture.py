"""Real traffic beside synthetic traffic, as a PNG: `python benchmarks/picture.py traffic.png`."""

from __future__ import annotations

import click
import numpy as np
from matplotlib.figure import Figure
from opendp.mod import enable_features
from real_sets import SETS, whole
from runs import released, synthetic

from dptraj_opendp import Box, Grid, Trajectories
from dptraj_opendp._atomic import replacing
from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.core.data.tracks import TICKS, tracks_in
from dptraj_opendp.synthesis.lines import Polylines
from dptraj_opendp.synthesis.streets.raster import Raster

ROWS = 600
COLOURS = {"real": "#1f66a8", "synthetic": "#c8550f"}


def traffic(trips: Trajectories, box: Box, as_lines: bool) -> Floats:
    """The share of distance in each pixel. Real trips count at their fixes, as in the metric."""
    raster = Raster(Grid(box, ROWS, round(ROWS * box.aspect)), 0)
    _, points, offsets = tracks_in(trips, box)
    lines = Polylines.of(box, trips.x[points], trips.y[points], offsets)
    steps, image = lines.steps(), np.zeros(raster.grid.size)
    if as_lines:
        for moves in np.array_split(np.flatnonzero(steps), 20):
            _, pixel, length = raster.along(lines.points[moves], lines.points[moves + 1])
            np.add.at(image, pixel, length)
    else:
        np.add.at(
            image, raster.locate(lines.points), (steps + np.roll(steps, 1)).clip(0, TICKS / 8)
        )
    shares: Floats = image.reshape(raster.shape) / image.sum()
    return shares


def hours(trips: Trajectories) -> Floats:
    """The percentage of trips that start in each hour of the day, in UTC."""
    assert trips.times is not None
    starts = trips.times[trips.offsets[:-1]]
    counts = np.bincount((starts[np.isfinite(starts)] // 3600 % 24).astype(np.int64), minlength=24)
    shares: Floats = 100 * counts / counts.sum()
    return shares


@click.command()
@click.argument("output")
@click.option("--set", "name", type=click.Choice(list(SETS)), default="san_francisco")
@click.option("--epsilon", type=float, default=1.0, show_default=True)
def main(output: str, name: str, epsilon: float) -> None:
    """Draw real traffic, that of `--detail --times day`, and the hours of both, with the credit."""
    enable_features("contrib", "honest-but-curious")
    data = SETS[name]
    box, real = data.grid.box, whole(data)
    made = synthetic(released(data, real, epsilon=epsilon, detail=True, times="day"))
    images = traffic(real, box, as_lines=False), traffic(made, box, as_lines=True)
    brightest = np.quantile(images[0], 0.998) ** 0.4

    figure = Figure(figsize=(10, 3.4 / box.aspect + 0.6), layout="constrained")
    panels = figure.add_gridspec(3, 3, height_ratios=[1, 2, 1])
    titles = f"{data.title}, real", f"Synthetic, ε = {epsilon:g}"
    for place, (image, title) in enumerate(zip(images, titles, strict=True)):
        axes = figure.add_subplot(panels[:, place], title=title, xticks=[], yticks=[])
        axes.imshow(image**0.4, origin="lower", cmap="inferno", vmin=0, vmax=brightest)
    axes = figure.add_subplot(panels[1, 2], title="Starts, % of the day", xlabel="Hour (UTC)")
    for label, trips, style in (("real", real, "-"), ("synthetic", made, "--")):
        axes.plot(np.arange(24) + 0.5, hours(trips), style, color=COLOURS[label], label=label)
    axes.set(xlim=(0, 24), ylim=(0, None), xticks=range(0, 25, 6))
    axes.legend(frameon=False)
    figure.supxlabel(f"Data: {data.credit}", fontsize=8, color="#556070")
    with replacing(output) as temporary:
        figure.savefig(temporary, format="png", dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    main()
