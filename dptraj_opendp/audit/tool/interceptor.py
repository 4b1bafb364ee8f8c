"""Record the noise that a run draws, or answer a run's queries from a recording.

Within `intercepted`, this package's `draw` and OpenDP's additive noise constructors are replaced,
for the whole process. The mechanism itself has no hook through which its noise could be fixed.
"""

from __future__ import annotations

import copy
import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from traceback import walk_stack
from typing import Any, Final, ParamSpec
from unittest import mock

import attrs
import numpy as np
from opendp import measurements
from opendp.core import measurement_invoke, measurement_map
from opendp.measures import max_divergence
from opendp.mod import GLOBAL_FEATURES, Measurement

from dptraj_opendp.audit.tool.distances import norm_of, vector_distance
from dptraj_opendp.audit.tool.witnesses import places
from dptraj_opendp.core.data.grid import Ints
from dptraj_opendp.core.errors import DPTrajError
from dptraj_opendp.core.measurements import noise
from dptraj_opendp.core.plugins import FEATURES

P = ParamSpec("P")

CONSTRUCTORS: Final = ("make_laplace", "make_gaussian", "make_geometric", "make_noise")
"""These are the names of OpenDP's additive noise constructors, which replay intercepts."""

_ONE_AT_A_TIME: Final = threading.RLock()
"""This lock lets only one thread intercept noise at a time, since the patches are global."""


class Diverged(DPTrajError):
    """This error ends a replay when the mechanism asks a query other than the recorded one."""


@attrs.define(eq=False, slots=False)
class NoiseDraw:
    """A draw is one query as its sampler saw it, with the exact values and the noisy ones.

    `name` tells a reader which query it is, where that is known.
    """

    sampler: Measurement
    exact: Any
    noisy: Any = None
    name: str = ""

    @cached_property
    def pure(self) -> bool:
        """Return whether the sampler's loss is an ε, and not a ρ."""
        return bool(self.sampler.output_measure == max_divergence())

    @cached_property
    def unit_loss(self) -> float:
        """Return the loss that the sampler's privacy map gives for inputs that are 1 apart."""
        return float(measurement_map(self.sampler, 1.0 if self._on_floats else 1))

    @cached_property
    def _on_floats(self) -> bool:
        """Return whether the sampler measures distances in floats, and not in integers."""
        return str(self.sampler.input_distance_type).startswith("f")

    @cached_property
    def shape(self) -> str:
        """Describe the query's size and noise scale, which must be the same on neighbours."""
        measure = "ε" if self.pure else "ρ"
        return f"{np.size(self.exact):,} values at {measure} = {self.unit_loss!r} a unit"

    def distance(self, other: NoiseDraw) -> float:
        """Return how far the exact values are from another draw's, in the sampler's metric."""
        return vector_distance(self.exact, other.exact, norm_of(self.sampler.input_metric) or 1)

    def loss(self, distance: float) -> float:
        """Return the loss that the sampler's privacy map gives for inputs this far apart."""
        if self._on_floats and np.isfinite(distance):
            return float(measurement_map(self.sampler, float(distance)))
        # An integer map takes no square root, but is linear or quadratic.
        return self.unit_loss * distance ** (1 if self.pure else 2) if distance else 0.0


@attrs.define(eq=False)
class NoiseInterceptor:
    """An interceptor notes each draw of noise, and can answer it from an earlier recording.

    Attributes:
        recording: The draws that are being replayed, or None while new noise is drawn.
        draws: The draws of the current run.
        divergence: How the current run's last query differed from the recorded one, if it did.
        active: Whether it still intercepts. Afterwards, all noise is real and is not noted.
    """

    recording: Sequence[NoiseDraw] | None = None
    draws: list[NoiseDraw] = attrs.Factory(list)
    divergence: str = ""
    active: bool = True

    def start(self, recording: Sequence[NoiseDraw] | None = None) -> None:
        """Begin a run of the mechanism, which reuses the noisy answers in `recording` if given."""
        self.recording, self.draws, self.divergence = recording, [], ""

    def answer(self, draw: NoiseDraw, sample: Callable[[], object]) -> object:
        """Return the noisy values for a draw: the recorded ones, or else those of `sample`."""
        if not self.active:
            return sample()
        exact, index = copy.deepcopy(draw.exact), len(self.draws)
        if self.recording is not None:
            recorded = self.recording[index].shape if index < len(self.recording) else "absent"
            if recorded != draw.shape:
                self.divergence = f"query {index + 1} is {recorded}, and then {draw.shape}"
                raise Diverged(self.divergence)
        draw.noisy = sample() if self.recording is None else self.recording[index].noisy
        draw.exact = exact
        self.draws.append(draw)
        return copy.deepcopy(draw.noisy)


@contextmanager
def intercepted(own_draw: object = None) -> Iterator[NoiseInterceptor]:
    """Route this package's noise and OpenDP's additive noise through an interceptor, and yield it.

    A measurement that is built inside the `with` block draws real noise once the block ends.
    `own_draw`, if given, takes the place of this package's `draw`, and must call the interceptor.
    """
    interceptor, real = NoiseInterceptor(), noise.draw

    def draw(sampler: Measurement, counts: Ints) -> object:
        return interceptor.answer(NoiseDraw(sampler, counts), lambda: real(sampler, counts))

    with _ONE_AT_A_TIME, ExitStack() as patches:
        patches.enter_context(mock.patch.object(noise, "draw", own_draw or draw))
        patches.callback(setattr, interceptor, "active", False)
        for original in (getattr(measurements, name) for name in CONSTRUCTORS):
            # `draw` calls its sampler piece by piece on threads, so it is intercepted as a whole.
            patches.enter_context(replaced(original, _wrapped(original, interceptor), but=noise))
        yield interceptor


@contextmanager
def replaced(function: Callable[..., object], by: object, but: object = None) -> Iterator[None]:
    """Replace a function `by` another in every module that imported it, except the module `but`."""
    name = function.__name__
    with ExitStack() as patches:
        for module in sys.modules.copy().values():
            if module is not but and getattr(module, "__dict__", {}).get(name) is function:
                patches.enter_context(mock.patch.object(module, name, by))
        yield


@contextmanager
def _plugins_allowed() -> Iterator[None]:
    """Enable OpenDP's plugins for a moment, since the audited code need not have done so."""
    missing = set(FEATURES) - GLOBAL_FEATURES
    GLOBAL_FEATURES.update(missing)
    try:
        yield
    finally:
        GLOBAL_FEATURES.difference_update(missing)


def _wrapped(constructor: Callable[P, Measurement], into: NoiseInterceptor) -> Callable[P, object]:
    """Wrap a noise constructor of OpenDP, so that its measurements draw through an interceptor."""

    def make(*args: P.args, **kwargs: P.kwargs) -> Measurement:
        sampler = constructor(*args, **kwargs)
        name = f"the noise that is built at {places(walk_stack(inspect.currentframe()))[0]}"

        def draw(exact: object) -> object:
            sample = partial(measurement_invoke, sampler, exact)
            return into.answer(NoiseDraw(sampler, exact, name=name), sample)

        parts = *sampler.input_space, sampler.output_measure, draw, sampler.map
        with _plugins_allowed():
            return measurements.make_user_measurement(*parts, TO=sampler.input_carrier_type)

    return make
