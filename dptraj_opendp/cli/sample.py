"""`dptraj sample`: more trajectories from a saved synopsis."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from dptraj_opendp.cli.common import sampling_options
from dptraj_opendp.cli.display import progress_bar, show_ledger, warn

if TYPE_CHECKING:
    import polars as pl

    from dptraj_opendp.synopsis import Synopsis


@click.command()
@click.argument("synopsis_file", metavar="SYNOPSIS")
@sampling_options
def sample(synopsis_file: str, output: str, **sampling: Any) -> None:
    """Draw trajectories from a saved synopsis, at no privacy cost."""
    from dptraj_opendp import io
    from dptraj_opendp.synopsis_file import load_synopsis
    from dptraj_opendp.synthesis.generate import check_sampling

    check_sampling(**sampling)
    synopsis = load_synopsis(synopsis_file)
    io.check_output(output, [synopsis_file], planar=synopsis.grid.box.planar)
    write_sample(synopsis, output, **sampling)


def write_sample(synopsis: Synopsis, output: str, **sampling: Any) -> None:
    """Generate, write, and say what the file's guarantee is."""
    from dptraj_opendp import io
    from dptraj_opendp.synthesis.generate import sample_batches
    from dptraj_opendp.synthesis.signal import weak_signal

    warn(weak_signal(synopsis))
    written = 0

    def batches() -> Iterator[pl.DataFrame]:
        nonlocal written
        for batch in sample_batches(synopsis, **sampling):
            written = batch["trajectory_id"][-1] + 1 if batch.height else written
            yield batch

    with progress_bar():
        io.write(batches(), output, planar=synopsis.grid.box.planar)
    show_ledger(synopsis)
    click.echo(f"Wrote {written:,} synthetic trajectories to {output}.")
