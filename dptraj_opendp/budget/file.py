"""Keep a privacy filter that lasts across runs, as one SQLite file of public values.

The file holds its terms, a row for each charge, and what each finished release published. A charge
is checked and added in one exclusive transaction, and nothing ever removes or lowers one.
"""

from __future__ import annotations

import hashlib
import json
import os
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Final, NamedTuple

from opendp.mod import Measurement

from dptraj_opendp.budget.composition import SYMBOLS, loss_of, total_loss
from dptraj_opendp.core.errors import BudgetExceeded, DPTrajError, InvalidArgument, InvalidInput
from dptraj_opendp.core.ledger import MeasureName, Unit

APPLICATION_ID: Final = 0x44505442
"""This id, the letters DPTB, marks an SQLite file as a privacy budget in its header."""

VERSION: Final = 1
"""This is the version of the budget file's format. A file of any other version is refused."""

WAIT_SECONDS: Final = 120
"""A process waits this many seconds for another one to unlock the budget file."""

_TABLES: Final = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE terms (
    unit TEXT, measure TEXT, total REAL, epsilon REAL, delta REAL, releases INTEGER, checksum TEXT
);
CREATE TABLE charges (label TEXT UNIQUE, loss REAL, parameters TEXT, sha256 TEXT);
CREATE TABLE results (label TEXT PRIMARY KEY, content BLOB);
"""
"""This SQL script sets up an empty budget file."""


class Terms(NamedTuple):
    """The terms of a budget allow a `total` privacy loss, an ε or a ρ, for one privacy `unit`.

    `releases` is the number of even shares into which the total is cut, or None. If the budget was
    stated as an `epsilon` with a `delta`, then `total` is a ρ that converts to those.
    """

    unit: Unit
    measure: MeasureName
    total: float
    epsilon: float | None
    delta: float | None
    releases: int | None


class Charge(NamedTuple):
    """A charge records the privacy loss that one release took from a budget.

    `parameters` holds the release's public settings as JSON. `sha256` is the digest of the
    release's result, or None until that result is stored.
    """

    label: str
    loss: float
    parameters: str
    sha256: str | None = None


class Account(NamedTuple):
    """An account holds the terms and the charges of a budget at one moment."""

    terms: Terms
    charges: tuple[Charge, ...]

    def spent(self, *more: float) -> float:
        """Return the loss of all the charges, and of `more`, as OpenDP composes them."""
        return total_loss([*(charge.loss for charge in self.charges), *more], self.terms.measure)

    def find(self, label: str) -> Charge | None:
        """Return the charge with this label, if there is one."""
        return next((charge for charge in self.charges if charge.label == label), None)

    def quote(self, measurement: Measurement, d_in: object) -> float:
        """Return what `measurement` would be charged, or raise `BudgetExceeded`."""
        loss = loss_of(measurement, d_in, self.terms.unit, self.terms.measure)
        if not self.spent(loss) <= self.terms.total:
            symbol = SYMBOLS[self.terms.measure]
            left = max(self.terms.total - self.spent(), 0.0)
            raise BudgetExceeded(
                f"this would cost {symbol} = {loss:.6g}, and the budget has {symbol} = {left:.6g} "
                f"left of {self.terms.total:.6g}: nothing was spent; ask for less, or stop here"
            )
        return loss

    def checksum(self) -> str:
        """Return a digest that changes if a term or a charge of the budget is damaged or lost."""
        return hashlib.sha256(json.dumps(self).encode()).hexdigest()


def create(path: Path, terms: Terms) -> None:
    """Make a new budget file, whole or not at all. An existing file is never replaced."""
    temporary = path.with_name(f".dptraj-{secrets.token_hex(8)}.part")
    try:
        with closing(sqlite3.connect(temporary)) as database:
            database.executescript(_TABLES)
            row = *terms, Account(terms, ()).checksum()
            database.execute("INSERT INTO terms VALUES (?, ?, ?, ?, ?, ?, ?)", row)
            database.commit()
        os.link(temporary, path)  # Unlike a rename, this fails if the name is taken.
    except FileExistsError:
        raise InvalidArgument(
            f"{path} exists, and a budget never replaces a file: use it, or choose another name"
        ) from None
    except (OSError, sqlite3.Error) as error:
        raise DPTrajError(f"cannot create {path} ({error}): check its folder and disk") from None
    finally:
        temporary.unlink(missing_ok=True)


def read(path: Path) -> Account:
    """Return a budget file's terms and charges, after a check of every page of the file."""
    with _transaction(path, write=False) as (database, account):
        if database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise sqlite3.DatabaseError("a page is broken")
        return account


def charge(path: Path, label: str, parameters: str, measurement: Measurement, d_in: object) -> None:
    """Record the loss of one run of `measurement` in the budget file, or raise `BudgetExceeded`.

    Once this has returned, the charge is on disk and the caller may invoke the measurement once.
    """
    with _transaction(path, write=True) as (database, account):
        if account.find(label) is not None:
            raise InvalidArgument(
                f"another run has just charged the label {label!r}: run this again when that has "
                "ended, to get its result at no cost"
            )
        new = Charge(label, account.quote(measurement, d_in), parameters)
        database.execute("INSERT INTO charges VALUES (?, ?, ?, ?)", new)


def store(path: Path, label: str, result: bytes) -> None:
    """Save a release's `result` in the budget file, and mark the charge of `label` as finished."""
    with _transaction(path, write=True) as (database, _):
        database.execute("INSERT INTO results VALUES (?, ?)", (label, result))
        digest = hashlib.sha256(result).hexdigest()
        database.execute("UPDATE charges SET sha256 = ? WHERE label = ?", (digest, label))


def load(path: Path, finished: Charge) -> bytes:
    """Return the result that a budget file stores for a charge, after checking its digest."""
    with _transaction(path, write=False) as (database, _):
        query = "SELECT CAST(content AS BLOB) FROM results WHERE label = ?"
        (result,) = database.execute(query, (finished.label,)).fetchone() or (b"",)
        if hashlib.sha256(result or b"").hexdigest() != finished.sha256:
            raise sqlite3.DatabaseError(f"the result of {finished.label!r} has changed")
        return bytes(result)


@contextmanager
def _transaction(path: Path, *, write: bool) -> Iterator[tuple[sqlite3.Connection, Account]]:
    """Open a transaction on a budget file, and yield the connection and the file's account.

    The account's checksum is verified first. What the `with` block writes is on disk once the block
    has ended.
    """
    if not path.is_file():
        raise InvalidInput(
            f"there is no budget {path}: check the path, or run `dptraj budget create`"
        )
    address = f"{path.resolve().as_uri()}?mode=rw"  # This mode never makes an empty file.
    try:
        with closing(
            sqlite3.connect(address, WAIT_SECONDS, isolation_level=None, uri=True)
        ) as file:
            file.executescript("PRAGMA trusted_schema = OFF; PRAGMA synchronous = EXTRA")
            file.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            account, checksum = _account(file, path)
            if account.checksum() != checksum:
                raise sqlite3.DatabaseError("its checksum is wrong")
            yield file, account
            if write:
                file.execute("UPDATE terms SET checksum = ?", [_account(file, path)[0].checksum()])
            file.execute("COMMIT")
    except (sqlite3.Error, TypeError, ValueError) as error:
        if isinstance(error, DPTrajError):
            raise
        if getattr(error, "sqlite_errorcode", 0) % 256 in _NO_ACCESS:
            raise DPTrajError(
                f"cannot use the budget {path} ({error}): check the disk's room, the permissions "
                "of the file and its folder, and that no run hangs"
            ) from None
        raise InvalidInput(
            f"{path} is damaged or is no budget ({error}): put back a copy that holds every "
            "charge, and never start a new budget in its place"
        ) from None


_NO_ACCESS: Final = {
    *(sqlite3.SQLITE_BUSY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_FULL),
    *(sqlite3.SQLITE_IOERR, sqlite3.SQLITE_PERM, sqlite3.SQLITE_READONLY),
}
"""These SQLite errors mean that a budget file is out of reach, and not that it is damaged."""


def _account(file: sqlite3.Connection, path: Path) -> tuple[Account, str]:
    """Read a budget file's terms and charges, and the checksum that was stored for them."""
    if file.execute("PRAGMA application_id").fetchone() != (APPLICATION_ID,):
        raise sqlite3.DatabaseError("it lacks the mark of one")
    if (version := file.execute("PRAGMA user_version").fetchone()[0]) != VERSION:
        raise InvalidInput(f"{path} has the budget format {version}: upgrade dptraj-opendp")
    ((*terms, checksum),) = file.execute("SELECT * FROM terms").fetchall()
    charges = file.execute("SELECT * FROM charges ORDER BY rowid").fetchall()
    return Account(Terms(*terms), tuple(Charge(*row) for row in charges)), checksum
