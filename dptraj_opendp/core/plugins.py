"""Wrap OpenDP's plugin interface in types, and make it safe to interrupt."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Concatenate, Generic, Never, ParamSpec, cast

from opendp.core import (
    measurement_invoke,
    measurement_map,
    new_function,
    transformation_invoke,
    transformation_map,
)
from opendp.measurements import make_user_measurement
from opendp.mod import (
    GLOBAL_FEATURES,
    Domain,
    Measure,
    Measurement,
    Metric,
    OdometerQueryable,
    OpenDPException,
    Transformation,
    _PartialConstructor,
)
from opendp.transformations import make_user_transformation
from typing_extensions import TypeVar

from dptraj_opendp.core import runtime
from dptraj_opendp.core.errors import DPTrajError, InvalidArgument

P = ParamSpec("P")
T = TypeVar("T")
U = TypeVar("U")
Step = TypeVar("Step", bound=Transformation | Measurement, default=Transformation | Measurement)
_Unmatched = TypeVar("_Unmatched", bound=Never, default=Never)
"""No value has this type, which only guides mypy in the signature of `chain`.

With it in the union, mypy gives an untyped argument the default of `Step`, and not `Any`.
"""

Space = tuple[Domain, Metric]

FEATURES = ("contrib", "honest-but-curious")
"""The user must enable these OpenDP features before any plugin can be built."""

_raised: ContextVar[list[Exception]] = ContextVar("raised")


def require_features() -> None:
    """Refuse to go on unless the user has enabled the OpenDP features that plugins need."""
    if not GLOBAL_FEATURES.issuperset(FEATURES):
        raise InvalidArgument(
            "OpenDP needs your consent to run plugins: first call "
            'opendp.prelude.enable_features("contrib", "honest-but-curious")'
        )


def _callback(function: Callable[[T], U]) -> Callable[[T], U]:
    """Wrap a function for OpenDP to call, so that Ctrl-C is safe and `own_errors` sees errors."""

    def guarded(argument: T) -> U:
        try:
            with runtime.signals_held():
                return function(argument)
        except KeyboardInterrupt:
            raise runtime.Interrupted("interrupted") from None
        except (DPTrajError, MemoryError) as error:
            _raised.get([]).append(error)
            raise

    return guarded


@contextmanager
def own_errors() -> Iterator[None]:
    """Within this block, raise this package's errors as themselves, and not as `OpenDPException`.

    OpenDP passes on only the text of an exception in a callback, so `_callback` keeps the object.
    `MemoryError` is raised as itself too.
    """
    raised: list[Exception] = []
    token = _raised.set(raised)
    try:
        yield
    except OpenDPException:
        if raised:
            raise raised[-1] from None
        raise
    finally:
        _raised.reset(token)


def transformation(
    input_space: Space,
    output_space: Space,
    function: Callable[[T], object],
    stability_map: Callable[[int], int],
) -> Transformation:
    """Return an OpenDP transformation with this function and this stability map."""
    require_features()
    return make_user_transformation(*input_space, *output_space, _callback(function), stability_map)


def measurement(
    input_space: Space,
    output_measure: Measure,
    function: Callable[[T], object],
    privacy_map: Callable[[int], float],
) -> Measurement:
    """Return an OpenDP measurement with this function and this privacy map."""
    require_features()
    return make_user_measurement(*input_space, output_measure, _callback(function), privacy_map)


def postprocess(source: Measurement, function: Callable[[T], object]) -> Measurement:
    """Return the measurement `source`, with `function` applied to what it releases."""
    return source >> new_function(_callback(function), TO="ExtrinsicObject")


def invoke(step: Transformation | Measurement, data: object) -> Any:
    """Call a transformation or a measurement on data, in such a way that Ctrl-C is safe.

    Args:
        step: Any OpenDP transformation or measurement.
        data: A member of its input domain.

    Returns:
        What the step gives. OpenDP does not say of which type that is.

    Raises:
        OpenDPException: The step failed.
    """
    with runtime.signals_held():
        if isinstance(step, Measurement):
            return measurement_invoke(step, data)
        return transformation_invoke(step, data)


def ask(queryable: OdometerQueryable, query: Measurement) -> Any:
    """Charge a measurement to an odometer or a filter, and return what it releases.

    Args:
        queryable: What an OpenDP odometer or privacy filter gave when it was called on data.
        query: A measurement on the same input space.

    Returns:
        What the measurement releases. OpenDP does not say of which type that is.

    Raises:
        OpenDPException: The filter has too little left, or the spaces differ.
    """
    with runtime.signals_held():
        return queryable.invoke(query)  # type: ignore[no-untyped-call]


def spent(queryable: OdometerQueryable, d_in: object = 1) -> float:
    """Return the privacy loss that an odometer or a filter has charged so far.

    Args:
        queryable: What an OpenDP odometer or privacy filter gave when it was called on data.
        d_in: The distance between neighbouring inputs.

    Returns:
        The ε or the ρ of all its queries together.

    Raises:
        OpenDPException: `d_in` is no distance of the input metric.
    """
    return cast(float, queryable.privacy_loss(d_in))  # type: ignore[no-untyped-call]


def stability(step: Transformation, d_in: object = 1) -> int:
    """Evaluate a transformation's stability map. It is `step.map(d_in)` with a known type.

    Args:
        step: A transformation whose output distance is an integer.
        d_in: The distance between its inputs.

    Returns:
        The greatest distance between its outputs.

    Raises:
        OpenDPException: `d_in` is no distance of the input metric.
    """
    return cast(int, transformation_map(step, d_in))


def privacy_loss(step: Measurement, d_in: object = 1) -> float:
    """Evaluate a measurement's privacy map. It is `step.map(d_in)` with a known type.

    Args:
        step: A measurement whose loss is one number, as under pure DP or zCDP.
        d_in: The distance between its inputs.

    Returns:
        The ε or the ρ for inputs that far apart.

    Raises:
        OpenDPException: The measurement promises nothing at that distance.
    """
    return cast(float, measurement_map(step, d_in))


class Then(_PartialConstructor, Generic[Step]):
    """This is a constructor that waits for its input space, which `>>` supplies."""

    def __init__(self, constructor: Callable[[Domain, Metric], Step]) -> None:
        super().__init__(constructor)  # type: ignore[no-untyped-call]

    def __rrshift__(self, other: Space | Transformation) -> Step:
        if isinstance(other, Transformation):
            return cast(Step, other >> self.constructor(*other.output_space))
        return cast(Step, self.constructor(*other))


def chain(first: Transformation, second: Step | Then[Step] | type[_Unmatched]) -> Step:
    """Chain two steps. It is `first >> second`, with the type of the result known.

    Args:
        first: A transformation.
        second: A transformation, a measurement, or what a `then_` function of this package or of
            OpenDP returns.

    Returns:
        A step of the same kind as `second`. OpenDP's own `then_` functions have no types, so for
        them a type checker knows only that it is one or the other, unless you annotate it.

    Raises:
        OpenDPException: The output space of `first` is not the input space of `second`.
    """
    return cast(Step, first >> cast(Transformation, second))


def to_then(
    constructor: Callable[Concatenate[Domain, Metric, P], Step],
) -> Callable[P, Then[Step]]:
    """Derive `then_x` from `make_x`, keeping the types of the other arguments."""

    @functools.wraps(constructor)
    def then(*args: P.args, **kwargs: P.kwargs) -> Then[Step]:
        return Then(lambda domain, metric: constructor(domain, metric, *args, **kwargs))

    signature = inspect.signature(constructor)
    vars(then)["__signature__"] = signature.replace(
        parameters=list(signature.parameters.values())[2:], return_annotation=Then
    )
    then.__name__ = then.__qualname__ = constructor.__name__.replace("make_", "then_", 1)
    # It is documented as its constructor is, without the input space and the example.
    text = (constructor.__doc__ or "").partition("Example:")[0]
    then.__doc__ = re.sub(r"(?m)^ *input_(domain|metric): .*\n", "", text)
    return then
