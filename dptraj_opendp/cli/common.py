"""Parse and check the arguments that several commands share."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from dptraj_opendp.core.errors import InvalidArgument

if TYPE_CHECKING:
    from dptraj_opendp._atomic import StrPath
    from dptraj_opendp.core.data.grid import Box

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
"""This gives the seconds in each unit that may follow the number of a duration."""


def parse_box(text: str, planar: bool, inputs: Iterable[str]) -> Box:
    """Parse the value of `--bbox`, which is `W,S,E,N` in degrees, or in any unit if `planar`.

    If all the inputs are `.dat` files, a box that cannot be in degrees is taken to be planar.
    """
    from dptraj_opendp.core.data.grid import Box

    try:
        west, south, east, north = map(float, text.replace("−", "-").split(","))
    except ValueError:
        raise InvalidArgument(f"--bbox must be four numbers W,S,E,N, not {text!r}") from None
    all_dat = all(re.search(r"\.dat(\.gz|\.zip)?$", name, re.I) for name in inputs)
    if all_dat and not planar:
        with suppress(InvalidArgument):
            return Box(west, south, east, north)
    return Box(west, south, east, north, planar=planar or all_dat)


def parse_grid(text: str) -> tuple[int, int]:
    """Parse the value of `--grid`, such as `20` or `10x30`, as its rows and columns."""
    match = re.fullmatch(r"(\d{1,9})(?:[xX×](\d{1,9}))?", text.strip())
    if match is None:
        raise InvalidArgument(f"--grid must be a number such as 20, or ROWSxCOLUMNS, not {text!r}")
    return int(match[1]), int(match[2] or match[1])


def parse_duration(text: str, option: str) -> float:
    """Parse a duration such as `90s`, `10m`, `2h` or `1d` as seconds. An error names `option`."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?(s|m|min|h|d|)", text.strip())
    if match is None:
        raise InvalidArgument(f"{option} must be a time such as 90s, 10m or 2h, not {text!r}")
    return float(match[1]) * _SECONDS[match[2]]


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[StrPath | None]) -> None:
    """Refuse an output that cannot be written, or that is an input or another output.

    None stands for a file that was not asked for.
    """
    from pathlib import Path

    from dptraj_opendp._atomic import check_writable

    taken = [Path(name) for name in inputs if name is not None]
    for path in (name for name in outputs if name is not None):
        check_writable(path)
        target = Path(path).resolve()
        for other in taken:
            linked = target.exists() and other.exists() and target.samefile(other)
            if linked or target == other.resolve():
                raise InvalidArgument(
                    f"{path} is also an input or another output: choose another name"
                )
        taken.append(target)


def enable_opendp() -> None:
    """Enable the OpenDP features that this package's plugins need.

    Only the `dptraj` command does this. The library leaves that choice to its caller.
    """
    from opendp.mod import enable_features

    from dptraj_opendp.core.plugins import FEATURES

    enable_features(*FEATURES)
