"""Parsers and checks that several commands share."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from dptraj_opendp.core.errors import InvalidArgument

if TYPE_CHECKING:
    from dptraj_opendp.core.data.grid import Box

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}


def parse_box(text: str, planar: bool) -> Box:
    """Read `W,S,E,N`."""
    from dptraj_opendp.core.data.grid import Box

    try:
        west, south, east, north = map(float, text.replace("−", "-").split(","))
    except ValueError:
        raise InvalidArgument(f"--bbox must be four numbers W,S,E,N, not {text!r}") from None
    return Box(west, south, east, north, planar=planar)


def box_for(text: str, planar: bool, inputs: Iterable[str]) -> Box:
    """`parse_box`, except that a box for `.dat` files is planar if it cannot be in degrees."""
    if not planar and all(re.search(r"\.dat(\.gz|\.zip)?$", name, re.I) for name in inputs):
        try:
            return parse_box(text, False)
        except InvalidArgument:
            planar = True
    return parse_box(text, planar)


def parse_grid(text: str) -> tuple[int, int]:
    """Read `20` or `ROWSxCOLUMNS`."""
    match = re.fullmatch(r"(\d{1,9})(?:[xX×](\d{1,9}))?", text.strip())
    if match is None:
        raise InvalidArgument(f"--grid must be a number such as 20, or ROWSxCOLUMNS, not {text!r}")
    return int(match[1]), int(match[2] or match[1])


def parse_duration(text: str, option: str) -> float:
    """Read `90s`, `10m`, `2h` or `1d` as seconds."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?(s|m|min|h|d|)", text.strip())
    if match is None:
        raise InvalidArgument(f"{option} must be a time such as 90s, 10m or 2h, not {text!r}")
    return float(match[1]) * _SECONDS[match[2]]


def check_side_file(path: str, others: Iterable[str | Path]) -> None:
    """Refuse to write `path` if that is impossible, or if it is one of the `others`."""
    from dptraj_opendp._atomic import check_writable

    check_writable(path)
    target = Path(path).resolve()
    for other in map(Path, others):
        if target == other.resolve() or (
            target.exists() and other.exists() and target.samefile(other)
        ):
            raise InvalidArgument(f"{path} is also an input or another output: choose another name")


def enable_opendp() -> None:
    """Opt in to OpenDP's plugins. Only the command does this; the library leaves it to its user."""
    from opendp.mod import enable_features

    from dptraj_opendp.core.plugins import FEATURES

    enable_features(*FEATURES)
