"""The public settings of each synthesis method."""

from __future__ import annotations

import math
from typing import ClassVar, Literal, get_args

import attrs

from dptraj_opendp.core.data.codes import MAX_ORDER
from dptraj_opendp.core.errors import InvalidArgument, positive_number, whole_number

LevelSplit = Literal["decremental", "uniform", "geometric"]


@attrs.frozen(kw_only=True)
class Paper:
    """DPTraj-PM as published: a prefix tree of `order + 1` levels and one n-gram table.

    Attributes:
        order: How many cells the Markov model looks back (the paper's m).
        tree_share: The tree's share of the budget (g). The n-gram table gets the rest.
        level_split: How the tree's share is divided among its levels.
        level_offset: The larger it is, the flatter the decremental split (δ).
    """

    name: ClassVar[str] = "paper"

    order: int = 2
    tree_share: float = 0.6
    level_split: LevelSplit = "decremental"
    level_offset: float = 0.8

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "order", whole_number("order", self.order, 1, MAX_ORDER))
        object.__setattr__(self, "tree_share", positive_number("tree_share", self.tree_share, 1))
        object.__setattr__(self, "level_offset", positive_number("level_offset", self.level_offset))
        if self.level_split not in get_args(LevelSplit):
            raise InvalidArgument(
                f"level_split must be one of {get_args(LevelSplit)}, not {self.level_split!r}"
            )
        if min(*self.level_shares, 1 - self.tree_share) < 1e-9:
            raise InvalidArgument(
                "a query would get under 1e-9 of the budget: raise level_offset, "
                "or move tree_share away from 0 and 1"
            )

    @property
    def level_shares(self) -> list[float]:
        """The share of the whole budget of each level, from the first. They sum to `tree_share`."""
        height = self.order + 2
        weights = [
            {
                "decremental": math.log(height - level + self.level_offset),
                "uniform": 1.0,
                "geometric": 2 ** (level / 3),
            }[self.level_split]
            for level in range(1, height)
        ]
        return [self.tree_share * weight / sum(weights) for weight in weights]


@attrs.frozen(kw_only=True)
class Fitted:
    """Adaptive queries, and a generator that is fitted to all of their answers at once.

    Attributes:
        order: The most cells that a query looks back. By default noisy counts decide.
    """

    name: ClassVar[str] = "fitted"

    order: int | None = None

    def __attrs_post_init__(self) -> None:
        if self.order is not None:
            object.__setattr__(self, "order", whole_number("order", self.order, 1, MAX_ORDER))


Method = Paper | Fitted

METHODS: dict[str, type[Paper] | type[Fitted]] = {Paper.name: Paper, Fitted.name: Fitted}


def as_method(method: Method | str, order: int | None = None) -> Method:
    """Accept a method or its name. `order`, if given, replaces the method's own."""
    if isinstance(method, str) and method in METHODS:
        method = METHODS[method]()
    if not isinstance(method, Paper | Fitted):
        raise InvalidArgument(f"method must be one of {list(METHODS)}, not {method!r}")
    return method if order is None else attrs.evolve(method, order=order)
