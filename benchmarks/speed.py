"""Time the product beside its floor, as whole processes: `python benchmarks/speed.py`.

The floor is what any implementation must do: read the coordinates with polars, and draw 200,000
noise values with OpenDP on one thread. Needs a Unix, and about 3 GB in the temporary folder.
"""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Final, NamedTuple

import click
from real_sets import SETS, DataSet
from runs import print_header, print_row

HERE: Final = Path(__file__).parent
PARTS: Final = ("help", "1x", "10x", "shuffled", "polyline", "detail", "users")
STAGES: Final = ("start", "read", "group", "transform", "count", "noise", "fit", "generate")


class Run(NamedTuple):
    """One process: wall time, peak resident memory, the time of each stage, and CPU time."""

    seconds: float
    megabytes: float
    stages: dict[str, float]
    cpu: float


def run(*arguments: object) -> Run:
    """Run Python with these arguments. A last line of output in JSON gives the stages."""
    with tempfile.TemporaryFile("w+", encoding="utf-8") as output:
        start = time.perf_counter()
        command = [sys.executable, *map(str, arguments)]
        process = subprocess.Popen(command, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = status
        output.seek(0)
        text = output.read().strip()
    if status:
        raise click.ClickException(f"{' '.join(command)} failed:\n{text}")
    last = text.rpartition("\n")[2]
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    stages = json.loads(last) if last.startswith("{") else {}
    return Run(seconds, megabytes, stages, usage.ru_utime + usage.ru_stime)


def side_by_side(commands: dict[str, Sequence[object]], repeats: int) -> dict[str, Run]:
    """Each command's run of median time, with its highest memory. The commands take turns."""
    rounds = [{name: run(*words) for name, words in commands.items()} for _ in range(repeats)]
    results = {}
    for name in commands:
        runs = [one[name] for one in rounds]
        median = statistics.median_low(one.seconds for one in runs)
        typical = next(one for one in runs if one.seconds == median)
        results[name] = typical._replace(megabytes=max(one.megabytes for one in runs))
    return results


def compare(
    title: str, source: Path, data: DataSet, folder: Path, repeats: int, spark: bool
) -> dict[str, Run]:
    """Print the floor and both methods on one input, file to file."""
    product = [HERE / "speed_stages.py", "synthesize", source, "--bbox", data.grid.box]
    product += ["--epsilon", 1, "--output", folder / "out.parquet"]
    paper = [*product, "--grid", 20, "--order", 3, "--method", "paper"]
    commands: dict[str, Sequence[object]] = {
        "floor": [HERE / "speed_floor.py", source],
        "paper": paper,
        "fitted": [*product, "--grid", 20],
        "fitted, chosen grid": product,
    }
    if spark:
        commands["paper on Spark"] = [*paper, "--engine", "spark"]
    results = side_by_side(commands, repeats)
    print_header(title, "run", "seconds", "x floor", "peak MB", *STAGES)
    for name, result in results.items():
        stages = (f"{result.stages[s]:.1f}" if s in result.stages else "" for s in STAGES)
        ratio = result.seconds / results["floor"].seconds
        print_row(
            name, f"{result.seconds:.1f}", f"{ratio:.2f}", f"{result.megabytes:,.0f}", *stages
        )
    return results


def detail(data: DataSet, folder: Path, repeats: int) -> None:
    """Print a run with detail and times beside a plain one."""
    plain = [HERE / "speed_stages.py", "synthesize", data.path, "--bbox", data.grid.box]
    plain += ["--epsilon", 1, "--output", folder / "out.parquet"]
    both = "--detail --times day"
    against_the_first("Detail and times", {"plain": plain, both: [*plain, *both.split()]}, repeats)


def users(data: DataSet, days: Path, one_user: Path, repeats: int) -> None:
    """Print runs that protect whole users beside one under a cap."""
    common: list[object] = [HERE / "speed_stages.py", "synthesize", "--bbox", data.grid.box]
    common += ["--epsilon", 1, "--delta", 1e-6, "--detail", "--times", "day"]
    common += ["--output", days.with_name("out.parquet")]
    commands: dict[str, Sequence[object]] = {
        "cap of 20": [*common, days, "--max-trips-per-user", 20],
        "whole users": [*common, days, "--privacy-unit", "user"],
        "one user with a million trips": [*common, one_user, "--privacy-unit", "user"],
    }
    against_the_first("Whole users", commands, repeats)


def against_the_first(title: str, commands: dict[str, Sequence[object]], repeats: int) -> None:
    """Print each command's time and memory, and its time over the first one's."""
    results = side_by_side(commands, repeats)
    base, first = next(iter(results.items()))
    print_header(title, "run", "seconds", f"x {base}", "CPU seconds", f"x {base}", "peak MB")
    for name, result in results.items():
        wall = f"{result.seconds:.1f}", f"{result.seconds / first.seconds:.2f}"
        cpu = f"{result.cpu:.1f}", f"{result.cpu / first.cpu:.2f}"
        print_row(name, *wall, *cpu, f"{result.megabytes:,.0f}")


def start_up(repeats: int) -> None:
    """Print `dptraj --help` beside a bare Python that imports click."""
    commands: dict[str, Sequence[object]] = {
        "python -c 'import click'": ["-c", "import click"],
        "dptraj --help": [Path(sys.executable).with_name("dptraj"), "--help"],
    }
    results = side_by_side(commands, 5 * repeats)
    floor = next(iter(results.values())).seconds
    print_header("Start-up", "run", "seconds", "x floor")
    for name, result in results.items():
        print_row(name, f"{result.seconds:.3f}", f"{result.seconds / floor:.2f}")


@click.command()
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True)
@click.option("--only", multiple=True, type=click.Choice(PARTS))
@click.option("--spark", is_flag=True, help="Also time --engine spark on the Parquet inputs.")
def main(repeats: int, only: tuple[str, ...], spark: bool) -> None:
    """Print Markdown tables of time and peak memory."""
    wanted = set(only or PARTS)
    city, porto = SETS["san_francisco"], SETS["porto"]
    if "help" in wanted:
        start_up(repeats)
    with tempfile.TemporaryDirectory() as name:
        folder, once = Path(name), {}

        def made(kind: str, data: DataSet, file: str) -> Path:
            # In a process of its own: a child's peak memory starts from its parent's.
            run(HERE / "speed_inputs.py", kind, data.path, folder / file)
            return folder / file

        if wanted & {"1x", "10x", "shuffled"}:
            once = compare("San Francisco", city.path, city, folder, repeats, spark)
        for kind, title in (("10x", "Ten times"), ("shuffled", "Ten times, rows shuffled")):
            if kind in wanted:
                source = made(kind, city, "large.parquet")
                results = compare(title, source, city, folder, repeats, spark and kind == "10x")
                growth = (f"{k} {v.seconds / once[k].seconds:.1f}x" for k, v in results.items())
                click.echo(f"\nAgainst the data once: {'; '.join(growth)}.")
        if "detail" in wanted:
            detail(city, folder, repeats)
        if "users" in wanted:
            days, one_user = (made(kind, city, f"{kind}.parquet") for kind in ("days", "one user"))
            users(city, days, one_user, repeats)
        if "polyline" in wanted:
            source = made("polyline", porto, "trips.csv")
            compare("900,000 trips in one POLYLINE CSV", source, porto, folder, repeats, False)


if __name__ == "__main__":
    main()
