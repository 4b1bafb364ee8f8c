"""Run a plan on a source of data, for a synopsis. The Python call and the command both use it."""

from __future__ import annotations

from collections.abc import Callable

import attrs
from opendp.mod import Measurement

from dptraj_opendp.core.errors import InvalidArgument, PrivacyUnitWarning
from dptraj_opendp.core.plugins import invoke, own_errors
from dptraj_opendp.io.reading import check_users
from dptraj_opendp.releases.plan import Plan
from dptraj_opendp.releases.reporter import Reporter
from dptraj_opendp.releases.sources import DataSource
from dptraj_opendp.synopsis.value import Synopsis

_GUESSED = (
    "How to read the input was guessed from the data, which is not private: pin the guesses with "
    "`dptraj inspect INPUT --write-schema FILE`, and then give `--schema FILE`."
)
_AT_RECORDS = (
    "The guarantee starts at the parsed records, and not at the files. `dptraj inspect INPUT "
    "--schema FILE --write-schema NEW` tells what the schema lacks."
)
_USERS_UNPROTECTED = (
    "the data names users (in {column!r}) but the privacy unit is one trajectory: a person with n "
    "trajectories is protected only at n times ε, or n² times ρ. To protect whole users, give "
    "--privacy-unit user (privacy_unit='user') or --max-trips-per-user (max_trips_per_user=)."
)
_NO_USERS = (
    "the data has no user column, so the privacy unit is one trajectory and not one user: a "
    "person with several is protected less. Name the user column if there is one."
)


def run(
    plan: Plan,
    source: DataSource,
    reporter: Reporter,
    charge: Callable[[Measurement, bool], None] | None = None,
) -> Synopsis:
    """Read the private data from `source`, and release one synopsis of it as `plan` describes.

    If `charge` is given, it is called before any noise is drawn, with the measurement and with
    whether the data names users.
    """
    measurement, has_schema = plan.measurement(), source.options.schema is not None
    check_users(source.options, plan.by_user)
    with source.open(plan, reporter) as (data, user_column, starts_at):
        if not has_schema:
            reporter.say(_GUESSED)
        elif starts_at == "records":
            reporter.say(_AT_RECORDS)
        if user_column is not None and not plan.by_user:
            reporter.warn(_USERS_UNPROTECTED.format(column=user_column), PrivacyUnitWarning)
        if user_column is None and plan.by_user:
            reporter.warn(_NO_USERS, PrivacyUnitWarning)
        if charge is not None:
            charge(measurement, user_column is not None)
        with reporter.working():
            synopsis = release(measurement, data)
    # Without users, each trace stood for a user, and so only a trace is protected.
    unit = "trajectory" if user_column is None else synopsis.ledger.unit
    ledger = attrs.evolve(synopsis.ledger, unit=unit)
    made = attrs.evolve(
        synopsis.provenance, schema=has_schema, starts_at=starts_at, label=plan.label
    )
    return attrs.evolve(synopsis, ledger=ledger, provenance=made)


def release(measurement: Measurement, data: object) -> Synopsis:
    """Run a measurement that releases a `Synopsis`. Each call spends its whole budget.

    Args:
        measurement: What `make_dptraj` or `make_synopsis` returns, or a chain that ends in one.
        data: A member of its input domain.

    Returns:
        The synopsis, with a type that a type checker knows.

    Raises:
        InvalidArgument: The measurement releases something else, or `data` is of the wrong type.
    """
    with own_errors():
        synopsis = invoke(measurement, data)
    if not isinstance(synopsis, Synopsis):
        raise InvalidArgument(
            f"the measurement released {type(synopsis).__name__}, not a Synopsis: use invoke"
        )
    return synopsis
