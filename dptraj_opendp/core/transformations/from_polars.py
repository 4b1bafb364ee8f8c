"""Transform a polars frame of points, in one of OpenDP's own spaces, into trajectories."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import cast

import polars as pl
from opendp.domains import _lazyframe_from_domain
from opendp.extras.polars import Bound
from opendp.mod import (
    Domain,
    FrameDistance,
    LazyFrameDomain,
    Metric,
    SymmetricIdDistance,
    Transformation,
)

from dptraj_opendp.core.data.columns import Columns
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.domains import trajectories_space
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.plugins import to_then, transformation


def make_from_polars(
    input_domain: Domain, input_metric: Metric, columns: Columns | None = None
) -> Transformation:
    """Group a frame of points, whose privacy unit is an identifier column, into trajectories.

    The stability map gives the number of identifiers that may differ. If the identifier is the
    trajectory column, the output's unit is the trajectory. Otherwise it is the user, and the
    identifier names the users.

    Args:
        input_domain: An OpenDP `LazyFrameDomain`.
        input_metric: The `SymmetricIdDistance` of a column, alone or inside a `FrameDistance`.
        columns: Which column holds what. The metric ignores the order of rows, so they must
            include a time or a step.

    Returns:
        A transformation to `Trajectories` in `trajectories_space(unit)`.

    Raises:
        InvalidArgument: The space is another one, or a column is missing or of the wrong type.

    Example:
        It needs the version of polars that `opendp[polars]` installs.

        >>> import opendp.prelude as dp
        >>> import polars as pl
        >>> import dptraj_opendp as dt
        >>> frame = pl.LazyFrame({"trajectory_id": 7, "timestamp": [0, 9], "lon": 1.0, "lat": 2.0})
        >>> domain = dp.domain_of(frame, infer=True)
        >>> group = dt.make_from_polars(domain, dp.symmetric_id_distance("trajectory_id"))
        >>> group(frame).lengths.tolist(), group.map(1)
        ([2], 1)
    """
    framed = isinstance(input_metric, FrameDistance)
    metric = input_metric.inner_metric if isinstance(input_metric, FrameDistance) else input_metric
    if not isinstance(input_domain, LazyFrameDomain) or not isinstance(metric, SymmetricIdDistance):
        raise InvalidArgument(
            "make_from_polars needs a LazyFrameDomain under SymmetricIdDistance, but was given "
            f"{input_domain} under {input_metric}: use dp.unit_of(contributions=1, identifier=...)"
        )
    if not metric.identifier.meta.is_column():
        raise InvalidArgument(f"the identifier must be a plain column, not {metric.identifier}")
    named = (columns or Columns()).with_identifier(metric.identifier.meta.output_name())
    named.check(_lazyframe_from_domain(input_domain).collect_schema())

    def group(frame: pl.LazyFrame) -> Trajectories:
        named.check(frame.collect_schema())  # OpenDP does not hold a frame to its domain.
        return named.group(frame.select(named.names).collect())

    return transformation(
        (input_domain, input_metric),
        trajectories_space("trajectory" if named.user is None else "user"),
        group,
        cast(Callable[[int], int], _identifiers) if framed else lambda d_in: d_in,
    )


then_from_polars = to_then(make_from_polars)


def _identifiers(bounds: Iterable[Bound]) -> int:
    """Return how many identifiers may differ between frames, from a `FrameDistance`'s bounds.

    Only a bound without grouping keys covers the whole frame, so the least of those is taken.
    """
    overall = [bound.per_group for bound in bounds if not bound.by and bound.per_group is not None]
    if not overall:
        raise InvalidArgument("the privacy unit must bound the identifiers of the whole frame")
    return int(min(overall))
