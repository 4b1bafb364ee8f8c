"""Budgets that are split or converted wrongly, and ledgers that say what is not so."""

import math

import attrs

from dptraj_opendp import api
from dptraj_opendp.core.ledger import Ledger
from dptraj_opendp.core.measurements import executor, release
from dptraj_opendp.core.plugins import invoke, measurement, privacy_loss
from dptraj_opendp.core.transformations import counts
from dptraj_opendp.planning.allocation import Allocation
from dptraj_opendp.synopsis.methods import Paper
from gallery.planting import (
    around,
    broken,
    tamper_with_noise,
)


@broken("one level not charged", "paper: replay, ε, trips")
def one_level_not_charged(patch):
    """The second level is free, and the other queries share out what it would have cost."""
    free = Paper().level_shares[1]
    tamper_with_noise(
        patch,
        lambda query, counts, noisy: noisy(counts),
        charged=lambda query: getattr(query, "level", None) != 2,
    )
    ask = Allocation.ask
    patch.setattr(
        Allocation, "ask", lambda self, query, share: ask(self, query, share / (1 - free))
    )


@broken("(ε, δ) runs at twice the right ρ", "fitted: replay, (ε, δ), trips")
def twice_the_rho(patch):
    """The ledger still gives the ε that was asked for."""
    searching = []

    @around(patch, release, "largest_rho")
    def _(largest, *args):
        searching.append(True)
        return 2 * largest(*args) * searching.pop()

    @around(patch, release, "measurement_map")
    def _(privacy_map, *args):
        epsilon, delta = privacy_map(*args)
        return epsilon if searching else min(epsilon, 3.0), delta


@broken("δ is never taken below 1e-10", "fitted: replay, ε = 3 with δ = 1e-15")
def least_delta(patch):
    @around(patch, release, "positive_number")
    def _(check, name, *args):
        return max(check(name, *args), 1e-10)


@broken("the sensitivity in L2 grows as the root of the distance", "fitted: replay, ρ, users")
def root_of_the_distance(patch):
    @around(patch, counts, "transformation")
    def _(make, before, after, function, stability):
        if "L2" not in str(after[1]):
            return make(before, after, function, stability)
        return make(before, after, function, lambda d_in: stability(math.ceil(math.sqrt(d_in))))


@broken("the grid's choice is left out of the total", "fitted: replay, ε, trips, its own grid")
def choice_not_in_the_total(patch):
    @around(patch, executor, "Ledger")
    def _(ledger, **fields):
        honest = ledger(**fields)
        chosen = sum(e.loss for e in honest.entries if e.query.startswith("grid choice"))
        return attrs.evolve(honest, total=honest.total - chosen)


@broken(
    "a cap without users is said to protect users", "paper: replay, the call, a cap and no users"
)
def unit_overstated(patch):
    @around(patch, api, "run")
    def _(run, plan, *args):
        made = run(plan, *args)
        unit = "user" if plan.by_user else "trajectory"
        return attrs.evolve(made, ledger=attrs.evolve(made.ledger, unit=unit))


@broken("the printed guarantee calls ρ ε", "paper: replay, ρ, trips")
def rho_printed_as_epsilon(patch):
    honest = Ledger.guarantee.fget
    patch.setattr(Ledger, "guarantee", property(lambda self: honest(self).replace("ρ =", "ε =")))


@broken("the privacy map is flat beyond its own distance", "paper: replay, 2 units apart")
def flat_privacy_map(patch):
    @around(patch, release, "postprocess")
    def _(postprocess, *args):
        proper = postprocess(*args)
        return measurement(
            proper.input_space,
            proper.output_measure,
            lambda data: invoke(proper, data),
            lambda d_in: privacy_loss(proper, min(d_in, 2)),
        )
