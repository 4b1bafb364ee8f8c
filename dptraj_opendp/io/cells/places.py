"""From the numbers in a file to longitude and latitude, each point by itself."""

from __future__ import annotations

import attrs
import numpy as np

from dptraj_opendp.core.data.grid import Floats
from dptraj_opendp.io.pieces import Context
from dptraj_opendp.io.schema.crs import spelled, title, to_degrees


def in_crs(context: Context, declared: object) -> Context:
    """The context of coordinates whose system is declared, unless that is None.

    Raises `InvalidInput` if they cannot be converted.
    """
    if declared is None or context.schema.planar:
        return context
    crs = spelled(declared)
    if to_degrees(crs) is not None:
        context.notes.guess(f"coordinates were converted from {title(crs)} to degrees", "--planar")
    elif context.schema.crs is None:
        return context
    return attrs.evolve(context, schema=attrs.evolve(context.schema, crs=crs))


def placed(x: Floats, y: Floats, context: Context) -> dict[str, Floats]:
    """The values `x` and `y`: exchanged, scaled and converted as the schema says."""
    schema = context.schema
    if schema.swap_axes:
        x, y = y, x
    if schema.scale != 1:
        x, y = x / schema.scale, y / schema.scale
    if schema.crs is not None and not schema.planar and (way := to_degrees(spelled(schema.crs))):
        # pyproj takes an array of one number for a number.
        x, y = (axis[:-2] for axis in way.transform(np.append(x, [0, 0]), np.append(y, [0, 0])))
    return {"x": x, "y": y}
