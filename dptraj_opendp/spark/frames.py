"""Transform a Spark DataFrame of points into shards that stay on the executors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import attrs
import polars as pl
from opendp.domains import user_domain
from opendp.metrics import symmetric_distance
from opendp.mod import Domain, ExtrinsicDomain, Metric, Transformation

from dptraj_opendp.core.data.columns import Columns
from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.core.domains import check_metric, trajectories_space
from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.core.plugins import Space, require_features, to_then, transformation
from dptraj_opendp.spark.shards import SparkShards, polars_schema, spark_shards

if TYPE_CHECKING:
    from pyspark.sql import DataFrame
    from pyspark.sql.types import StructType


@attrs.frozen
class _SparkPoints:
    """This describes an OpenDP domain of Spark frames, by their schema and identifier column."""

    schema: dict[str, pl.DataType]
    identifier: str

    def holds(self, frame: DataFrame) -> bool:
        finite = hasattr(frame, "mapInArrow") and not frame.isStreaming
        return finite and polars_schema(frame.schema) == self.schema


def spark_space(schema: StructType, identifier: str = "trajectory_id") -> Space:
    """Return the OpenDP input space of Spark DataFrames of points.

    A frame must give the same rows each time that Spark evaluates it.

    Args:
        schema: The frames' Spark schema.
        identifier: The column whose equal values make one privacy unit.

    Returns:
        The domain, and the symmetric distance, which counts the units that are added or removed.

    Raises:
        InvalidArgument: `schema` is no Spark schema, or OpenDP's plugins are not enabled.
    """
    require_features()
    if not hasattr(schema, "fields"):
        raise InvalidArgument(f"give a Spark frame's schema, not {type(schema).__name__}")
    points = _SparkPoints(polars_schema(schema), identifier)
    name = f"SparkPointsDomain({schema.simpleString()}, identifier={identifier!r})"
    return user_domain(name, points.holds, points), symmetric_distance()


def make_from_spark(
    input_domain: Domain, input_metric: Metric, columns: Columns | None = None
) -> Transformation:
    """Group a Spark frame's points into trajectories, on the executors.

    The stability map is `d_out = d_in`. If the space's identifier is the trajectory column, the
    output's unit is the trajectory. Otherwise it is the user, and the identifier names the users.

    Args:
        input_domain: The domain of `spark_space(frame.schema, identifier)`.
        input_metric: The symmetric distance.
        columns: Which column holds what. They must include a time or a step.

    Returns:
        A transformation to shards of `Trajectories` in `trajectories_space(unit)`.

    Raises:
        InvalidArgument: The space is another one, or a column is missing or of the wrong type.

    Example:
        Here `spark` is a running Spark session.

        >>> import dptraj_opendp as dt
        >>> names = ["trajectory_id", "timestamp", "lon", "lat"]
        >>> frame = spark.createDataFrame([(7, 0, 0.5, 0.5), (7, 9, 1.5, 0.5)], names)
        >>> trips = dt.make_from_spark(*dt.spark_space(frame.schema))
        >>> grid = dt.Grid((0, 0, 2, 1), rows=1, columns=2)
        >>> starts = trips >> dt.then_discretize(grid) >> dt.then_prefix_counts(level=1)
        >>> starts(frame), starts.map(1)
        ([1, 0], 1)
    """
    check_metric("make_from_spark", input_metric)
    points = input_domain.descriptor if isinstance(input_domain, ExtrinsicDomain) else None
    if not isinstance(points, _SparkPoints):
        raise InvalidArgument(
            f"make_from_spark needs a SparkPointsDomain, but was given {input_domain}: "
            "use spark_space(frame.schema)"
        )
    named = (columns or Columns()).with_identifier(points.identifier)
    named.check(points.schema)
    if points.schema[points.identifier].is_float():
        raise InvalidArgument(
            f"the identifier {points.identifier!r} holds floats: cast it to integers or strings"
        )

    def group(frame: DataFrame) -> SparkShards[Trajectories]:
        if not points.holds(frame):
            raise InvalidArgument(f"expected a Spark DataFrame in {input_domain}")
        return spark_shards(frame, named)

    return transformation(
        (input_domain, input_metric),
        trajectories_space("trajectory" if named.user is None else "user"),
        group,
        lambda d_in: d_in,
    )


then_from_spark = to_then(make_from_spark)
