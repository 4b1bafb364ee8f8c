"""A typed, interrupt-safe layer over OpenDP's plugin interface. It adds no privacy logic."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, cast, overload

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

from dptraj_opendp.core import runtime
from dptraj_opendp.core.errors import DPTrajError, InvalidArgument

P = ParamSpec("P")
T = TypeVar("T")
U = TypeVar("U")
Step = TypeVar("Step", Transformation, Measurement)
Space = tuple[Domain, Metric]

FEATURES = ("contrib", "honest-but-curious")

_raised: ContextVar[list[Exception]] = ContextVar("raised")


def require_features() -> None:
    """OpenDP runs plugins only after the user has opted in to them."""
    if not GLOBAL_FEATURES.issuperset(FEATURES):
        raise InvalidArgument(
            "OpenDP needs your consent to run plugins: first call "
            'opendp.prelude.enable_features("contrib", "honest-but-curious")'
        )


def _callback(function: Callable[[T], U]) -> Callable[[T], U]:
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
    """Raise this package's errors, such as a full disk, as themselves.

    OpenDP passes on only the text of an exception in a callback, so `_callback` keeps the object.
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
    """An OpenDP transformation from a function and its stability map."""
    require_features()
    return make_user_transformation(*input_space, *output_space, _callback(function), stability_map)


def measurement(
    input_space: Space,
    output_measure: Measure,
    function: Callable[[T], object],
    privacy_map: Callable[[int], float],
) -> Measurement:
    """An OpenDP measurement from a function and its privacy map."""
    require_features()
    return make_user_measurement(*input_space, output_measure, _callback(function), privacy_map)


def postprocess(source: Measurement, function: Callable[[T], object]) -> Measurement:
    """`source`, with `function` applied to what it releases."""
    return source >> new_function(_callback(function), TO="ExtrinsicObject")


def invoke(step: Transformation | Measurement, data: object) -> Any:
    """Call a transformation or measurement on data. Ctrl-C raises `KeyboardInterrupt` as usual."""
    with runtime.signals_held():
        if isinstance(step, Measurement):
            return measurement_invoke(step, data)
        return transformation_invoke(step, data)


def ask(queryable: OdometerQueryable, query: Measurement) -> Any:
    """Charge a measurement to an odometer or filter, and return what it releases."""
    with runtime.signals_held():
        return queryable.invoke(query)  # type: ignore[no-untyped-call]


def spent(queryable: OdometerQueryable, d_in: object = 1) -> float:
    """The privacy loss that an odometer or filter reports so far."""
    return cast(float, queryable.privacy_loss(d_in))  # type: ignore[no-untyped-call]


def stability(step: Transformation, d_in: object = 1) -> int:
    """`step.map(d_in)`, with a type."""
    return cast(int, transformation_map(step, d_in))


def privacy_loss(step: Measurement, d_in: object = 1) -> float:
    """`step.map(d_in)`, with a type, for a measurement whose loss is one number."""
    return cast(float, measurement_map(step, d_in))


class Then(_PartialConstructor, Generic[Step]):
    """A constructor that waits for its input space. `>>` supplies it."""

    def __init__(self, constructor: Callable[[Domain, Metric], Step]) -> None:
        super().__init__(constructor)  # type: ignore[no-untyped-call]

    def __rrshift__(self, other: Space | Transformation) -> Step:
        if isinstance(other, Transformation):
            return cast(Step, other >> self.constructor(*other.output_space))
        return cast(Step, self.constructor(*other))


@overload
def chain(
    first: Transformation, second: Transformation | Then[Transformation]
) -> Transformation: ...
@overload
def chain(first: Transformation, second: Measurement | Then[Measurement]) -> Measurement: ...
def chain(first: Transformation, second: Any) -> Any:
    """`first >> second`, with the type of the result known."""
    return first >> second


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
    return then
