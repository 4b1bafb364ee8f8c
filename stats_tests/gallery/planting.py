"""Register the deliberate mistakes, and patch them into the package."""

import importlib
import threading
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
import pytest

from dptraj_opendp.core.measurements import executor, noise
from dptraj_opendp.core.plugins import Then, invoke, measurement, privacy_loss
from dptraj_opendp.core.shards import Shards
from dptraj_opendp.core.transformations import counts
from dptraj_opendp.releases import flow
from dptraj_opendp.releases.plan import Plan

COMMAND = importlib.import_module("dptraj_opendp.cli.synthesize")


class Broken(NamedTuple):
    """`caught_by` are attacks of the default audit, by name, each of which must find it."""

    install: Callable[[pytest.MonkeyPatch], None]
    caught_by: tuple[str, ...]


GALLERY: dict[str, Broken] = {}


def broken(name, *caught_by):
    def register(install):
        GALLERY[name] = Broken(install, caught_by)
        return install

    return register


def around(patch, owner, name):
    """Replace a function by the decorated one, which is given the original first."""

    def install(wrapper):
        original = getattr(owner, name)
        patch.setattr(owner, name, lambda *args, **kwargs: wrapper(original, *args, **kwargs))

    return install


def tamper_with_noise(patch, add_noise, charged=lambda query: True):
    """Answer with `add_noise(query, counts, noisy)`, but declare the proper noise."""
    asking = threading.local()

    @around(patch, executor.Execution, "answer")
    def _(answer, execution, request):
        asking.now = request.query
        return answer(execution, request)

    def make(domain, metric, scale):
        query = asking.now
        proper = noise.make_noise(domain, metric, scale)

        def noisy(counts, factor=1.0):
            return invoke(noise.make_noise(domain, metric, scale * factor), counts)

        return measurement(
            (domain, metric),
            proper.output_measure,
            lambda counts: add_noise(query, np.array(counts, dtype=np.int64), noisy),
            lambda d_in: privacy_loss(proper, d_in) * charged(query),
        )

    patch.setattr(executor, "then_noise", lambda scale: Then(lambda *space: make(*space, scale)))


def tamper_with_plan(patch, run):
    """Release `run(plan_for_box, box, data)`, under the proper privacy map."""
    build = Plan.measurement

    def tampered(plan):
        proper = build(plan)
        return measurement(
            proper.input_space,
            proper.output_measure,
            lambda data: run(lambda box: build(attrs.evolve(plan, box=box)), plan.box, data),
            lambda d_in: privacy_loss(proper, d_in),
        )

    patch.setattr(Plan, "measurement", tampered)


def pieces(data):
    return list(data) if isinstance(data, Shards) else [data]


def peek_at_counts(patch):
    """Return a list that collects the exact answer of every query from here on."""
    seen = []

    @around(patch, counts, "total")
    def _(total, *args, **kwargs):
        seen.append(total(*args, **kwargs))
        return seen[-1]

    return seen


def peek_at_data(patch):
    """Return a list that always holds the shards of the latest release's input."""
    seen = []

    @around(patch, flow, "invoke")
    def _(invoke, step, data):
        seen[:] = pieces(data)
        return invoke(step, data)

    return seen
