"""These mistakes lie in leftover state, in hand-written schemas, and in claims made later."""

import attrs

from dptraj_opendp import io
from dptraj_opendp.budget import composition, file
from dptraj_opendp.core.shards import LocalShards
from dptraj_opendp.core.transformations import users
from dptraj_opendp.releases import budget
from dptraj_opendp.review import together
from gallery.planting import around, broken


@broken("capped trips are kept for the next release, whatever its cap", "state")
def cap_remembered(patch):
    @around(patch, users, "transformation")
    def _(make, before, after, function, stability):
        def remembering(data):
            if not isinstance(data, LocalShards):
                return function(data)
            return vars(data).setdefault(str(after[0]), function(data))

        return make(before, after, remembering, stability)


@broken(
    "swapped axes are swapped back if most rows then fit",
    "paper: replay, a written schema: R's rows",
)
def swap_by_majority(patch):
    @around(patch, io, "read")
    def _(read, inputs, options, *, box, **kwargs):
        reading = read(inputs, options, box=box, **kwargs)
        lead = sum(
            int(box.contains(part.y, part.x).sum()) - int(box.contains(part.x, part.y).sum())
            for part in reading.data
        )
        swapped = reading.data.map(lambda part: attrs.evolve(part, x=part.y, y=part.x))
        return (
            attrs.evolve(reading, data=swapped)
            if options.schema.swap_axes and lead > 0
            else reading
        )


@broken("a user's loss counts once for a trajectory", "claims")
def no_group_privacy(patch):
    around(patch, composition, "_stand_in")(lambda stand_in, ledger, _: stand_in(ledger, 1))


@broken("mixed units are described as users", "claims")
def mixed_units_as_users(patch):
    @around(patch, together, "compose")
    def _(compose, ledgers, *rest):
        return compose(ledgers, *rest)._replace(unit=max(ledger.unit for ledger in ledgers))


@broken("a budget is charged after the noise", "claims")
def charged_after_the_noise(patch):
    @around(patch, budget, "run")
    def _(run, plan, source, reporter, charge):
        synopsis = run(plan, source, reporter)
        charge(plan.measurement(), True)
        return synopsis


@broken("a budget forgets its first charge", "claims")
def first_charge_forgotten(patch):
    around(patch, file, "total_loss")(lambda total, losses, measure: total(losses[1:], measure))
