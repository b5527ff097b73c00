"""The file of a lasting budget is an SQLite database, which changes only in whole transactions."""

import hashlib
import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from dptorch._utils.files import sync_folder
from dptorch.errors import InputError
from dptorch.privacy.lasting_budget.charges import Charge, Terms

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"dpbl")  # tells a ledger from any other SQLite file
_SECONDS_TO_WAIT = 120  # for another process to end its transaction
_TABLES = (
    "CREATE TABLE budget (terms TEXT NOT NULL, checksum TEXT NOT NULL)",
    "CREATE TABLE charges (number INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, entry TEXT NOT NULL)",
)
_RESTORE_IT = "Restore it from a copy that has every charge. A new ledger would forget what was spent."


@dataclass(frozen=True)
class Entry:
    """This is a charge as the ledger holds it.

    Attributes:
        charge: The charge, in the ledger's terms.
        price: Its μ in the privacy filter.
        time: When it was made, in UTC.
        key_names: The random names of the noise keys that it pays for. Without any, the run has sent nothing yet.
    """

    charge: Charge
    price: float
    time: str
    key_names: tuple[str, ...] = ()


@dataclass(frozen=True)
class Contents:
    """This is all that a ledger holds: its terms, and each entry by its random name, oldest first."""

    terms: Terms
    entries: dict[str, Entry]


def create(path: Path, terms: Terms) -> None:
    """Write a ledger with no charges. It appears whole or not at all, and never in place of another file."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")
    journal = path.with_name(f"{path.name}-journal")
    if os.path.lexists(path):
        raise _exists(path)
    if journal.exists():  # SQLite would roll it back into the new file
        raise InputError(f"{journal} belongs to an earlier ledger. Put that ledger back, or choose another file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            _write_empty(draft, terms)
            _publish(draft, path)
        finally:
            draft.unlink(missing_ok=True)
        sync_folder(path.parent)
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot create {path}: {cause}. Choose another file.") from error


def _exists(path: Path) -> InputError:
    return InputError(f"{path} exists already, and a new ledger would forget its charges. Choose another file.")


def _write_empty(path: Path, terms: Terms) -> None:
    text = json.dumps(asdict(terms))
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute("BEGIN")
        database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        database.execute(f"PRAGMA user_version = {FORMAT}")
        for table in _TABLES:
            database.execute(table)
        database.execute("INSERT INTO budget VALUES (?, ?)", (text, _checksum(text, [])))
        database.execute("COMMIT")


def _publish(draft: Path, path: Path) -> None:
    """Give the finished file its name, unless that is taken."""
    try:
        try:
            os.link(draft, path)
        except OSError:  # without hard links, an empty file holds the name for a moment
            path.touch(exist_ok=False)
            draft.replace(path)
    except FileExistsError:
        raise _exists(path) from None


def read(path: Path) -> Contents:
    """Return what the ledger holds now."""
    with _transaction(path, "DEFERRED") as database:
        return _contents(database, path)


@contextmanager
def editing(path: Path) -> Iterator[Contents]:
    """Yield the contents while no other process can change them, and then store their entries durably.

    An error in the block, or a kill at any moment, leaves the file as it was.
    """
    with _transaction(path, "IMMEDIATE") as database:
        contents = _contents(database, path)
        before = dict(contents.entries)
        yield contents
        if contents.entries == before:
            return
        for name in before.keys() - contents.entries.keys():
            database.execute("DELETE FROM charges WHERE name = ?", (name,))
        for name, entry in contents.entries.items():
            if entry != before.get(name):
                database.execute(
                    "INSERT INTO charges (name, entry) VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET entry = ?2",
                    (name, json.dumps(vars(entry) | {"charge": entry.charge.to_json()})),
                )
        (terms,) = database.execute("SELECT terms FROM budget").fetchone()
        database.execute("UPDATE budget SET checksum = ?", (_checksum(terms, _rows(database)),))


@contextmanager
def _transaction(path: Path, kind: str) -> Iterator[sqlite3.Connection]:
    if not os.path.isfile(path):
        raise InputError(
            f"There is no ledger at {path}. Check privacy.ledger. For a data set that has never had one, make it with "
            "dptorch ledger out=FILE privacy.epsilon=EPSILON."
        )
    address = f"{path.absolute().as_uri()}?mode=rw"  # this mode never creates a file
    try:
        with closing(sqlite3.connect(address, timeout=_SECONDS_TO_WAIT, isolation_level=None, uri=True)) as database:
            database.execute("PRAGMA synchronous = EXTRA")  # so that a power cut cannot undo a charge
            database.execute(f"BEGIN {kind}")
            yield database
            database.execute("COMMIT")
    except sqlite3.Error as error:
        raise _explained(error, path) from error


def _explained(error: sqlite3.Error, path: Path) -> InputError:
    code = getattr(error, "sqlite_errorname", "SQLITE_ERROR")
    if code == "SQLITE_NOTADB":
        return _foreign(path)
    if code.startswith("SQLITE_BUSY"):
        return InputError(f"Another process has held the ledger {path} for {_SECONDS_TO_WAIT} s. Try again after it.")
    if code.startswith(("SQLITE_CORRUPT", "SQLITE_ERROR")):
        return _damaged(path)
    return InputError(f"Cannot use the ledger {path}: {error}. It and its folder must be writable, with free space.")


def _foreign(path: Path) -> InputError:
    return InputError(f"{path} is not a ledger, or is damaged. Give privacy.ledger a file made by dptorch ledger.")


def _damaged(path: Path) -> InputError:
    return InputError(f"The ledger {path} is damaged. {_RESTORE_IT}")


def _contents(database: sqlite3.Connection, path: Path) -> Contents:
    if database.execute("PRAGMA application_id").fetchone() != (_APPLICATION_ID,):
        raise _foreign(path)
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version != FORMAT:
        raise InputError(f"{path} has format {version}, and this version of dptorch reads {FORMAT}. Upgrade dptorch.")
    try:
        ((terms, checksum),) = database.execute("SELECT terms, checksum FROM budget")
        rows = _rows(database)
        is_whole = checksum == _checksum(terms, rows) and database.execute("PRAGMA quick_check").fetchone() == ("ok",)
    except (ValueError, TypeError):
        is_whole = False
    if not is_whole:
        raise _damaged(path)
    return Contents(Terms(**json.loads(terms)), {name: _entry(text) for name, text in rows})


def _rows(database: sqlite3.Connection) -> list[tuple[str, str]]:
    return database.execute("SELECT name, entry FROM charges ORDER BY number").fetchall()


def _entry(text: str) -> Entry:
    stored = json.loads(text)
    return Entry(Charge.from_json(stored["charge"]), stored["price"], stored["time"], tuple(stored["key_names"]))


def _checksum(terms: str, rows: list[tuple[str, str]]) -> str:
    """Return a hash of all the contents. SQLite itself would not notice a changed digit or a deleted row."""
    return hashlib.sha256(json.dumps([terms, rows]).encode()).hexdigest()
