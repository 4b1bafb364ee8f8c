"""These classes hold the public settings of the two synthesis methods."""

from __future__ import annotations

import math
from typing import ClassVar, Literal, get_args

import attrs

from dptraj_opendp.core.data.codes import MAX_ORDER
from dptraj_opendp.core.errors import InvalidArgument, positive_number, whole_number

LevelSplit = Literal["decremental", "uniform", "geometric"]
"""These are the ways to divide the budget of DPTraj-PM's prefix tree among its levels."""


@attrs.frozen(kw_only=True)
class Paper:
    """This method is DPTraj-PM as published: a prefix tree and one table of n-grams.

    Attributes:
        order: How many cells the Markov model looks back (the paper's m). The tree has `order + 1`
            levels.
        tree_share: The tree's share of the budget (the paper's g). The n-grams get the rest.
        level_split: How the tree's share is divided among its levels: "decremental", "uniform" or
            "geometric".
        level_offset: The larger this is, the flatter the decremental split (the paper's δ).

    Raises:
        InvalidArgument: A setting is out of range, or leaves a query almost no budget.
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
        if self.level_split not in (splits := get_args(LevelSplit)):
            raise InvalidArgument(f"level_split must be one of {splits}, not {self.level_split!r}")
        if min(*self.level_shares, 1 - self.tree_share) < 1e-9:
            raise InvalidArgument(
                "a query would get under 1e-9 of the budget: raise level_offset, "
                "or move tree_share away from 0 and 1"
            )

    @property
    def level_shares(self) -> list[float]:
        """List the share of the budget that each level of the prefix tree gets, from the first.

        They sum to `tree_share`.
        """
        levels = range(1, self.order + 2)
        weights = {
            "decremental": [math.log(height + self.level_offset) for height in reversed(levels)],
            "uniform": [1.0 for _ in levels],
            "geometric": [2 ** (level / 3) for level in levels],
        }[self.level_split]
        return [self.tree_share * weight / sum(weights) for weight in weights]


@attrs.frozen(kw_only=True)
class Fitted:
    """This method asks adaptive queries, and fits a generator to all of their answers at once.

    Attributes:
        order: The most cells that a query looks back. By default, noisy counts decide.

    Raises:
        InvalidArgument: The order is out of range.
    """

    name: ClassVar[str] = "fitted"

    order: int | None = None

    def __attrs_post_init__(self) -> None:
        if self.order is not None:
            object.__setattr__(self, "order", whole_number("order", self.order, 1, MAX_ORDER))


Method = Paper | Fitted
"""A synthesis method is DPTraj-PM as published (`Paper`), or the default one (`Fitted`)."""

METHODS: dict[str, type[Paper] | type[Fitted]] = {Paper.name: Paper, Fitted.name: Fitted}
"""This maps each method's name, as the command and a synopsis file spell it, to its class."""


def as_method(method: Method | str, order: int | None = None) -> Method:
    """Return a method, given one or its name. An `order`, if given, replaces the method's own."""
    if isinstance(method, str) and method in METHODS:
        method = METHODS[method]()
    if not isinstance(method, Paper | Fitted):
        raise InvalidArgument(f"method must be one of {list(METHODS)}, not {method!r}")
    return method if order is None else attrs.evolve(method, order=order)
