"""Record the noise that a run draws, or answer a run from a recording.

Within `intercepted`, this package's `draw` and OpenDP's additive noise constructors are replaced,
for the whole process. The mechanism itself has no hook through which its noise could be fixed.
"""

from __future__ import annotations

import copy
import inspect
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, Final
from unittest import mock

import attrs
import numpy as np
from opendp import measurements
from opendp.core import measurement_invoke, measurement_map
from opendp.measures import max_divergence
from opendp.mod import GLOBAL_FEATURES, Measurement

from dptraj_opendp.audit.tool.distances import norm_of, vector_distance
from dptraj_opendp.audit.tool.witnesses import places
from dptraj_opendp.core.errors import DPTrajError
from dptraj_opendp.core.measurements import noise
from dptraj_opendp.core.plugins import FEATURES

CONSTRUCTORS: Final = ("make_laplace", "make_gaussian", "make_geometric", "make_noise")

_ONE_AT_A_TIME: Final = threading.RLock()


class Diverged(DPTrajError):
    """Ends a replay whose next query is not the recorded one."""


@attrs.frozen(eq=False, slots=False)
class Draw:
    """One query as the sampler saw it: exact values in, noisy values out.

    `name` tells a reader which query it is, where that is known.
    """

    sampler: Measurement
    exact: Any
    noisy: Any
    name: str = ""

    @cached_property
    def pure(self) -> bool:
        """Whether its loss is an ε, and not a ρ."""
        return bool(self.sampler.output_measure == max_divergence())

    @cached_property
    def shape(self) -> str:
        """Everything about the query that neighbours must share."""
        measure = "ε" if self.pure else "ρ"
        return f"{np.size(self.exact):,} values at {measure} = {self.loss(1)!r} a unit"

    def distance(self, other: Draw) -> float:
        """How far the exact values are from those of another draw, in the sampler's metric."""
        return vector_distance(self.exact, other.exact, norm_of(self.sampler.input_metric) or 1)

    def loss(self, distance: float) -> float:
        """What the sampler's own privacy map charges for a move this far."""
        if str(self.sampler.input_distance_type).startswith("f") and np.isfinite(distance):
            return float(measurement_map(self.sampler, float(distance)))
        # An integer map takes no square root, but is linear or quadratic.
        power = 1 if self.pure else 2
        return float(measurement_map(self.sampler, 1)) * distance**power if distance else 0.0


class Tape:
    """The draws of one run: real ones, or those of `recording` if that is given."""

    def __init__(self, recording: Sequence[Draw] | None = None) -> None:
        self.recording = recording
        self.draws: list[Draw] = []
        self.divergence: str | None = None

    def play(self, sampler: Measurement, exact: Any, real: Callable[[], Any]) -> Any:
        """The noisy values for `exact`."""
        draw = Draw(sampler, copy.deepcopy(exact), None)
        if self.recording is None:
            noisy = real()
        else:
            index = len(self.draws)
            recorded = self.recording[index].shape if index < len(self.recording) else "absent"
            if recorded != draw.shape:
                self.divergence = f"query {index + 1} is {recorded}, and then {draw.shape}"
                raise Diverged(self.divergence)
            noisy = self.recording[index].noisy
        self.draws.append(attrs.evolve(draw, noisy=noisy))
        return copy.deepcopy(noisy)


class Deck:
    """Holds the tape that intercepted noise goes through. Without one, noise is left alone."""

    def __init__(self) -> None:
        self.tape: Tape | None = None

    def play(self, sampler: Measurement, exact: Any, real: Callable[[], Any]) -> Any:
        """`Tape.play` of the current tape."""
        return real() if self.tape is None else self.tape.play(sampler, exact, real)


@contextmanager
def intercepted(deck: Deck | None = None, own_draw: object = None) -> Iterator[Deck]:
    """Send all noise through a deck. Measurements built inside draw real noise afterwards.

    `own_draw`, if given, takes the place of this package's `draw`, and plays the deck itself.
    """
    deck, draw = deck or Deck(), noise.draw

    def taped_draw(sampler: Measurement, counts: Any) -> Any:
        return deck.play(sampler, counts, lambda: draw(sampler, counts))

    with _ONE_AT_A_TIME, ExitStack() as patches:
        patches.enter_context(mock.patch.object(noise, "draw", own_draw or taped_draw))
        for name in CONSTRUCTORS:
            original = getattr(measurements, name)
            # `draw` calls its sampler piece by piece on threads, so it is taped as a whole.
            patches.enter_context(replaced(original, _taped(original, deck), but=noise))
        try:
            yield deck
        finally:
            deck.tape = None


@contextmanager
def replaced(
    function: Callable[..., Any],
    stand_in: object,
    but: object = None,
    within: tuple[str, ...] = ("",),
) -> Iterator[None]:
    """Put `stand_in` in every module that has imported `function`, in the packages `within`."""
    name = function.__name__
    with ExitStack() as patches:
        for module in [each for key, each in sys.modules.copy().items() if key.startswith(within)]:
            if module is not but and getattr(module, "__dict__", {}).get(name) is function:
                patches.enter_context(mock.patch.object(module, name, stand_in))
        yield


@contextmanager
def _plugins_allowed() -> Iterator[None]:
    """The plugin is the auditor's own, so the mechanism's author need not consent to plugins."""
    missing = set(FEATURES) - GLOBAL_FEATURES
    GLOBAL_FEATURES.update(missing)
    try:
        yield
    finally:
        GLOBAL_FEATURES.difference_update(missing)


def _taped(constructor: Callable[..., Measurement], deck: Deck) -> Callable[..., Measurement]:
    def make(*args: Any, **kwargs: Any) -> Measurement:
        sampler = constructor(*args, **kwargs)

        place = places(traceback.walk_stack(inspect.currentframe()))[0]
        name = f"the noise that is built at {place}"

        def play(exact: Any) -> Any:
            noisy = deck.play(sampler, exact, lambda: measurement_invoke(sampler, exact))
            if deck.tape is not None and deck.tape.draws:
                deck.tape.draws[-1] = attrs.evolve(deck.tape.draws[-1], name=name)
            return noisy

        with _plugins_allowed():
            return measurements.make_user_measurement(
                *sampler.input_space,
                sampler.output_measure,
                play,
                lambda d_in: measurement_map(sampler, d_in),
                TO=sampler.input_carrier_type,
            )

    return make
