"""Give a budget file its public interface: terms, a share for each run, and labels spent once."""

from __future__ import annotations

import json
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Final

import attrs
from opendp.mod import Measurement

from dptraj_opendp._atomic import StrPath
from dptraj_opendp.budget import file
from dptraj_opendp.budget.composition import epsilon_at, loss_of
from dptraj_opendp.budget.file import Account, Charge, Terms
from dptraj_opendp.core.data.grid import as_grid
from dptraj_opendp.core.errors import InvalidArgument, positive_number, whole_number
from dptraj_opendp.core.ledger import MARGIN, Unit
from dptraj_opendp.core.measurements.executor import check_budget
from dptraj_opendp.core.measurements.release import largest_rho
from dptraj_opendp.core.plugins import invoke, own_errors, require_features
from dptraj_opendp.releases.flow import run
from dptraj_opendp.releases.plan import Plan, check_label, check_unit
from dptraj_opendp.releases.reporter import Reporter
from dptraj_opendp.releases.sources import DataSource
from dptraj_opendp.synopsis.value import Synopsis, from_bytes, to_bytes

MAX_RELEASES: Final = 1_000_000
"""A budget may be cut into at most this many even shares."""

_ZIP: Final = b"PK"
"""A stored synopsis starts with these bytes, which no JSON does."""


@attrs.frozen
class Budget:
    """A budget holds many releases to one total privacy loss, and lasts across runs in a file.

    Give it to `synthesize`, or charge any OpenDP measurement to it with `invoke`. Any number of
    processes may share one file.

    Attributes:
        path: The file, which `Budget.create` or `dptraj budget create` has made.
    """

    path: Path = attrs.field(converter=Path)

    @classmethod
    def create(
        cls,
        path: StrPath,
        epsilon: float | None = None,
        *,
        delta: float | None = None,
        rho: float | None = None,
        privacy_unit: Unit,
        releases: int | None = None,
    ) -> Budget:
        """Make a new budget file.

        Args:
            path: Where to make it.
            epsilon: The total for pure DP, or with `delta` for (ε, δ)-DP, composed under zCDP.
            rho: The total for zCDP, instead of `epsilon`.
            privacy_unit: What every release must protect: a "user" or a "trajectory".
            releases: Into how many even shares the total is cut. Without it, each run must ask for
                an amount.

        Returns:
            The budget, with nothing spent.

        Raises:
            InvalidArgument: An argument is wrong, or the file exists.
        """
        require_features()
        unit = check_unit(privacy_unit)
        if (epsilon is None) == (rho is None) or (rho is not None and delta is not None):
            raise InvalidArgument("give the total in one way: epsilon, epsilon with delta, or rho")
        count = None if releases is None else whole_number("releases", releases, 1, MAX_RELEASES)
        if epsilon is None:
            terms = Terms(unit, "zcdp", check_budget("rho", rho), None, None, count)
        elif delta is None:
            epsilon = check_budget("epsilon", epsilon)
            terms = Terms(unit, "pure", epsilon, epsilon, None, count)
        else:
            epsilon, delta = check_budget("epsilon", epsilon), positive_number("delta", delta, 1)
            terms = Terms(unit, "zcdp", largest_rho(epsilon, delta), epsilon, delta, count)
        file.create(Path(path), terms)
        return cls(Path(path))

    def status(self) -> dict[str, Any]:
        """Read what the budget allows, and what has been spent of it.

        Returns:
            What `dptraj budget show --json` prints, with `total`, `spent`, `left` and `releases`.

        Raises:
            InvalidInput: The file is missing, damaged or no budget.
        """
        return status_of(file.read(self.path))

    def invoke(
        self, measurement: Measurement, data: object, *, label: str, d_in: object = 1
    ) -> Any:
        """Charge any measurement to the budget, and then run it.

        A synopsis, or a result that JSON can hold, is stored. The same label then gives it again at
        no cost, so use one label for one query of one data set.

        Args:
            measurement: It must be under pure DP, or under zCDP if the budget is.
            data: Its input.
            label: The name of this spend.
            d_in: How far one privacy unit of the budget can move the input. That is taken on trust,
                but a domain of this package with a weaker unit is refused.

        Returns:
            What the measurement releases.

        Raises:
            BudgetExceeded: Too little is left. Nothing was spent.
            InvalidArgument: The label is spent on something else, or the measurement does not fit.
        """
        if not isinstance(measurement, Measurement):
            raise InvalidArgument(
                f"expected an OpenDP Measurement, not {type(measurement).__name__}"
            )
        account, label = file.read(self.path), check_label(label)
        loss = loss_of(measurement, d_in, account.terms.unit, account.terms.measure)
        domain, metric = map(str, measurement.input_space)
        parameters = {"domain": domain, "metric": metric, "loss": loss}
        if (stored := _stored(self.path, account, label, parameters)) == b"":
            raise InvalidArgument(
                f"the label {label!r} is spent, and a budget cannot store its kind of result: use "
                "the copy that you kept, or spend again under another label"
            )
        if stored is not None:
            return from_bytes(stored, label) if stored.startswith(_ZIP) else json.loads(stored)
        file.charge(self.path, label, json.dumps(parameters), measurement, d_in)
        with own_errors():
            result = invoke(measurement, data)
        file.store(self.path, label, _as_bytes(result))
        return result


def _as_bytes(result: object) -> bytes:
    """Serialize a synopsis, or a result that JSON gives back unchanged. Any other gives `b""`."""
    if isinstance(result, Synopsis):
        return to_bytes(result)
    with suppress(TypeError, ValueError):
        if json.loads(text := json.dumps(result)) == result:
            return text.encode()
    return b""


def _stored(path: Path, account: Account, label: str, asked: Mapping[str, object]) -> bytes | None:
    """Return the result that a budget stores under `label`, or None if the label is unused.

    A label is refused if it was spent on other parameters than those `asked`, or if its run has
    stored no result.
    """
    if (charge := account.find(label)) is None:
        return None
    then, now = json.loads(charge.parameters), json.loads(json.dumps(asked))
    if changed := [name for name in then | now if then.get(name) != now.get(name)]:
        listed = "; ".join(f"{key} was {then.get(key)}, and is {now.get(key)}" for key in changed)
        raise InvalidArgument(
            f"the label {label!r} is spent on other parameters ({listed}): give the same ones to "
            "get its result again, or spend anew under another label"
        )
    if charge.sha256 is None:
        raise InvalidArgument(
            f"the label {label!r} is charged, but its run has stored no result. If that is still "
            "running, wait for it. If it died, the charge stands: sample any synopsis that it "
            "saved, or spend again under another label"
        )
    return file.load(path, charge)


def synopses_in(path: Path, account: Account) -> list[tuple[Charge, Synopsis]]:
    """Return each charge that stored a synopsis, with that synopsis."""
    stored = ((each, file.load(path, each)) for each in account.charges if each.sha256)
    return [(each, from_bytes(raw, each.label)) for each, raw in stored if raw.startswith(_ZIP)]


def amounts(terms: Terms, loss: float) -> dict[str, float | None]:
    """Return a loss in the budget's measure as an `epsilon`, a `delta` and a `rho`."""
    if terms.measure == "pure":
        return {"epsilon": loss, "delta": None, "rho": None}
    epsilon = None if terms.delta is None else epsilon_at(loss, terms.delta)
    return {"epsilon": epsilon, "delta": terms.delta, "rho": loss}


def status_of(account: Account) -> dict[str, Any]:
    """Return a budget's total, what is spent and left, and each release, as values for JSON."""
    terms, spent = account.terms, account.spent()
    costs = {loss: amounts(terms, loss) for loss in {charge.loss for charge in account.charges}}
    return {
        "unit": terms.unit,
        "measure": terms.measure,
        "planned_releases": terms.releases,
        "total": amounts(terms, terms.total) | {"epsilon": terms.epsilon},
        "spent": amounts(terms, spent),
        "left": amounts(terms, max(terms.total - spent, 0.0)),
        "releases": [
            {
                "label": charge.label,
                "period": json.loads(charge.parameters).get("period"),
                **costs[charge.loss],
                "status": "unfinished" if charge.sha256 is None else "released",
                "sha256": charge.sha256,
            }
            for charge in account.charges
        ],
    }


@attrs.frozen
class Spend:
    """A spend is one release under a budget, checked against it but not yet charged.

    Attributes:
        account: The budget's terms and charges when the release was checked.
        stored: The synopsis that the budget already holds under this label, if any.
    """

    path: Path
    account: Account
    plan: Plan
    label: str
    stored: Synopsis | None

    @classmethod
    def of(cls, budget: Budget | StrPath, **settings: Any) -> Spend:
        """Prepare a release under `budget`, which fills in the privacy unit and loss if need be.

        `settings` are the fields of a `Plan`. This reads no private data and spends nothing.
        """
        path = budget.path if isinstance(budget, Budget) else Path(budget)
        account = file.read(path)
        plan = Plan(**settings | _from_terms(account.terms, settings))
        label = plan.label or plan.period or _unused_label(account)
        plan = attrs.evolve(plan, label=label)
        if (stored := _stored(path, account, label, _parameters(plan))) is None:
            account.quote(plan.measurement(), 1)
        return cls(path, account, plan, label, from_bytes(stored, label) if stored else None)

    def run(self, source: DataSource, reporter: Reporter) -> Synopsis:
        """Return the synopsis that the budget holds under this label, or else release a new one.

        A new release reads the data, commits the charge, and only then draws noise. The caller must
        pass its synopsis to `store`.
        """

        def charge(measurement: Measurement, has_users: bool) -> None:
            if self.account.terms.unit == "user" and not has_users:
                raise InvalidArgument(
                    "the budget protects users, but the data names none: nothing was spent; name "
                    "the user column"
                )
            file.charge(self.path, self.label, json.dumps(_parameters(self.plan)), measurement, 1)

        return self.stored or run(self.plan, source, reporter, charge)

    def store(self, synopsis: Synopsis) -> None:
        """Keep the synopsis in the budget, which makes the release a finished one."""
        if self.stored is None:
            file.store(self.path, self.label, to_bytes(synopsis))


def _from_terms(terms: Terms, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the privacy unit and loss that replace a release's `settings` under a budget.

    A release that asks for no ε or ρ gets an even share of the total. An (ε, δ) is turned into a ρ,
    in which the budget can be charged.
    """
    epsilon, delta, rho, unit = map(settings.get, ("epsilon", "delta", "rho", "privacy_unit"))
    capped = settings.get("max_trips_per_user") is not None
    if terms.unit == "user" and unit == "trajectory":
        raise InvalidArgument(
            "the budget protects users, and a trajectory is a weaker unit: leave it out"
        )
    found: dict[str, object] = {"privacy_unit": unit or (None if capped else terms.unit)}
    if terms.measure == "pure" and (delta is not None or rho is not None):
        raise InvalidArgument(
            "the budget is under pure DP: ask for an epsilon alone, or for nothing"
        )
    if epsilon is None and rho is None:
        if terms.releases is None or delta not in (None, terms.delta):
            raise InvalidArgument("the run has no even share to take: ask for an epsilon or a rho")
        # A trajectory that changes a user is two users apart, which doubles ε and quadruples ρ.
        apart = 2 if terms.unit == "trajectory" and (capped or unit == "user") else 1
        share = terms.total / terms.releases * (1 - MARGIN)
        if terms.measure == "pure":
            return found | {"epsilon": share / apart}
        return found | {"rho": share / apart**2, "delta": None}
    if rho is None and (delta := terms.delta if delta is None else delta) is not None:
        rho = largest_rho(check_budget("epsilon", epsilon), positive_number("delta", delta, 1))
        return found | {"epsilon": None, "delta": None, "rho": rho}
    return found


def _unused_label(account: Account) -> str:
    """Return a label for a run that has none. Runs that race must not choose the same one."""
    return f"release {len(account.charges) + 1} ({secrets.token_hex(3)})"


def _parameters(plan: Plan) -> dict[str, object]:
    """Return a plan's settings in a canonical form for JSON, so that a budget can compare them."""
    fields = attrs.asdict(plan, filter=attrs.filters.exclude("label"))
    grid = None if plan.grid is None else as_grid(plan.box, plan.grid)
    return fields | {
        "box": [*plan.box.edges, *["planar"] * plan.box.planar],
        "grid": grid and [grid.rows, grid.columns],
        "method": repr(plan.method),
        **{name: float(fields[name]) for name in _NUMBERS if fields[name] is not None},
    }


_NUMBERS: Final = ("epsilon", "rho", "max_trips_per_user", "split_gap")
"""A budget stores these settings of a release as floats, whatever type of number was given."""
