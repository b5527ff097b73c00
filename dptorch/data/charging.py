"""Vehicles and base loads for EV charging: the paper's, and a user's own files folded onto one day."""

from dataclasses import dataclass, field
from datetime import datetime, tzinfo

import numpy as np
import pyarrow.compute as pc

from dptorch.data.tables.cells.numbers import read_numbers
from dptorch.data.tables.cells.times import has_date, hour_of_day, read_times
from dptorch.data.tables.cells.times import time_zone as time_zone
from dptorch.data.tables.table import Table, fold
from dptorch.errors import InputError, listed

_HOURS_IN_A_DAY = 24
_MINUTES_IN_A_DAY = 1440
_FLEET_STREAM = 5  # each use of the public seed has a random stream of its own
_PAPER_SLOTS = 52
_PAPER_ENERGY_RANGE = (28, 40)
_PAPER_SHARE_OF_OPEN_SLOTS = 0.5
_ROUNDING_ERROR = 1e-12  # relative; a vehicle that needs exactly what its stay allows can be served
_NAMES_OF_HOURS = ("hour", "hours", "hour of day", "h", "time")
_USUAL_READINGS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)
_HARMLESS_GAP_IN_MINUTES = 120


@dataclass
class Fleet:
    """A fleet holds what each agent's vehicle needs, and when it can charge.

    Attributes:
        limits: Each agent's highest rate in each slot, in kW, as (agents, slots).
        energy: The sum of rates over the slots that delivers each agent's energy.
        weights: The number of identical vehicles that each agent stands for.
        rows: The agents' rows in their file.
        slot_names: A name for each slot, such as its start.
        notes: How the file was read, for the user.
        assumptions: What a privacy guarantee must take as public.
    """

    limits: np.ndarray
    energy: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    slot_names: list[str]
    notes: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)


def paper_fleet(groups: int, vehicles: int, rate: float, seed: int, slots: int = _PAPER_SLOTS) -> Fleet:
    """Return the paper's random fleet, with one agent for each of the ``groups`` of identical vehicles.

    Each slot is open with probability ½, and the energy is uniform on [28, 40], as far as the open slots allow.
    """
    generator = np.random.default_rng([seed, _FLEET_STREAM])
    is_open = generator.random((groups, slots)) < _PAPER_SHARE_OF_OPEN_SLOTS
    limits = np.where(is_open, rate, 0)
    energy = np.minimum(generator.uniform(*_PAPER_ENERGY_RANGE, groups), limits.sum(1))
    weights = np.full(groups, max(vehicles / groups, 1.0))
    return Fleet(limits, energy, weights, np.arange(groups), [f"slot_{slot}" for slot in range(slots)])


def paper_base_load(slots: int = _PAPER_SLOTS) -> np.ndarray:
    """Return a base load with an overnight valley between two peaks. The paper does not give its own."""
    slot = np.arange(slots)
    valley = 0.42
    evening_peak = 0.55 * np.exp(-((slot / 13) ** 2))
    morning_peak = 0.28 * np.exp(-(((slot - _PAPER_SLOTS) / 9) ** 2))
    return valley + evening_peak + morning_peak


def read_fleet(
    table: Table,
    names: tuple[str, str, str],
    rate: float,
    slots: int,
    infeasible: str,
    zone: tzinfo | None,
    day_first: bool | None,
) -> Fleet:
    """Return a fleet with one agent for each visit in the table. A stay past midnight wraps around the day.

    Args:
        table: One row for each visit.
        names: The columns of the arrival, the departure and the energy in kWh.
        rate: The highest charging rate, in kW.
        slots: The number of slots in a day.
        infeasible: What to do with a visit that cannot be served: ``error``, ``skip``, or ``cap``, which lowers the
            energy to what the stay allows, and skips a visit with no valid stay or energy.
        zone: The clock on which the days are folded. If None, times are taken as they are written.
        day_first: Whether 01/02/2024 is 1 February. If None, it is detected.
    """
    keys = ("data.arrival", "data.departure", "data.energy")
    arrival, departure, energy = (table.find(name, key) for name, key in zip(names, keys, strict=True))
    notes = list(table.notes)
    if infeasible != "error":
        table = _rows_with_both_times(table, arrival, departure, notes)
    arrivals, departures = read_times(table, [arrival, departure], zone, day_first)
    needed = read_numbers(table, energy)
    visits = enumerate(zip(arrivals, departures, strict=True))
    stays = np.array([_hours_between(table, row, *times) for row, times in visits])

    slot_hours = _HOURS_IN_A_DAY / slots
    limits = rate * _shares_of_slots(arrivals, stays, slots)
    available = limits.sum(1) * slot_hours
    is_invalid = (stays < 0) | ~(needed >= 0)
    is_short = needed > available * (1 + _ROUNDING_ERROR)
    is_infeasible = is_invalid | is_short
    if infeasible == "error" and is_infeasible.any():
        row = int(is_infeasible.argmax())
        cause = _why_infeasible(stays[row], needed[row], available[row], rate)
        raise InputError(
            f"{table.source}, row {table.lines[row]}: the vehicle {cause} ({is_infeasible.sum():,} rows cannot be "
            "served). Correct them, raise problem.rate, or set data.infeasible=cap or data.infeasible=skip."
        )
    kept = ~is_invalid if infeasible == "cap" else ~is_infeasible
    if not kept.any():
        raise InputError(f"No vehicle in {table.source} can be served. Check the columns and problem.rate.")

    changes = {"skipped": ~kept, "capped the energy of": kept & is_short, "cut to 24 h": stays > _HOURS_IN_A_DAY}
    for change, rows in changes.items():
        if rows.any():
            notes.append(f"{table.source}: {change} {rows.sum():,} rows: {listed(table.lines[rows])}")
    assumptions = ["the file's layout (encoding, header, decimal mark, order of dates), as read, is public"]
    if infeasible != "error":
        assumptions.append("which rows were skipped is public, and adjacency is measured after capping")
    sums_of_rates = np.minimum(needed[kept] / slot_hours, limits[kept].sum(1))
    starts = range(0, _MINUTES_IN_A_DAY, _MINUTES_IN_A_DAY // slots)
    slot_names = [f"{minute // 60:02}:{minute % 60:02}" for minute in starts]
    return Fleet(limits[kept], sums_of_rates, np.ones(kept.sum()), table.lines[kept], slot_names, notes, assumptions)


def _rows_with_both_times(table: Table, arrival: int, departure: int, notes: list[str]) -> Table:
    """Return the rows that have both times. If none has, all stay, so that the error names the first."""
    has_times = pc.and_(table.columns[arrival].is_valid(), table.columns[departure].is_valid())
    is_complete = has_times.to_numpy(zero_copy_only=False)
    if is_complete.all() or not is_complete.any():
        return table
    notes.append(f"{table.source}: skipped the rows that lack a time: {listed(table.lines[~is_complete])}")
    return table.take(np.flatnonzero(is_complete))


def _hours_between(table: Table, row: int, arrival: datetime, departure: datetime) -> float:
    """Return the length of a stay. Without both dates, the vehicle departs within a day of its arrival."""
    if not (has_date(arrival) and has_date(departure)):
        return (hour_of_day(departure) - hour_of_day(arrival)) % _HOURS_IN_A_DAY
    if (arrival.tzinfo is None) != (departure.tzinfo is None):
        raise InputError(f"{table.source}, row {table.lines[row]}: only one time has a zone. Set data.timezone.")
    # Subtracting two times of one zone would miss a change to or from daylight saving time.
    seconds = departure.timestamp() - arrival.timestamp() if arrival.tzinfo else (departure - arrival).total_seconds()
    return seconds / 3600


def _shares_of_slots(arrivals: list[datetime], stays: np.ndarray, slots: int) -> np.ndarray:
    """Return the share of each slot for which each vehicle is plugged in, as (vehicles, slots)."""
    slot_hours = _HOURS_IN_A_DAY / slots
    edges = np.arange(slots + 1) * slot_hours
    start = np.array([hour_of_day(moment) for moment in arrivals])[:, None]
    end = start + stays.clip(0, _HOURS_IN_A_DAY)[:, None]
    on_both_days = edges.clip(start, end) + (edges + _HOURS_IN_A_DAY).clip(start, end)
    return (np.diff(on_both_days, axis=1) / slot_hours).clip(0, 1)


def _why_infeasible(stay: float, needed: float, available: float, rate: float) -> str:
    if stay < 0:
        return "departs before it arrives"
    if not needed >= 0:
        return "has no valid energy"
    return f"needs {needed:g} kWh, and gets at most {available:.4g} at {rate:g} kW in its stay"


def read_base_load(table: Table, name: str | None, slots: int, zone: tzinfo | None) -> np.ndarray:
    """Return the mean day's load in each slot, from the column ``name`` or else the last one.

    Each reading holds until the next. Times come from the first column; without them the rows must span one day.
    """
    if name is None and len(table.names) > 2:
        raise InputError(f"{table.source} has several columns. Set data.load_column to one of: {listed(table.names)}.")
    column = table.find(name or -1, "data.load_column")
    loads = read_numbers(table, column)
    if np.isnan(loads).any():
        raise InputError(f"{table.where(int(np.isnan(loads).argmax()), column)}: the load is missing. Fill it in.")
    minutes, positions = np.unique(_minutes_of_readings(table, column, slots, zone), return_inverse=True)
    _require_whole_day(minutes, table.source)
    means = np.bincount(positions, loads) / np.bincount(positions)
    latest_readings = np.searchsorted(minutes, np.arange(_MINUTES_IN_A_DAY), side="right") - 1
    return means[latest_readings].reshape(slots, -1).mean(1)


def _minutes_of_readings(table: Table, load_column: int, slots: int, zone: tzinfo | None) -> np.ndarray:
    """Return each row's minute of the day: from times or hours in the first column, or else from its position."""
    if load_column > 0:
        if ":" in str(table.columns[0][0].as_py()):
            (moments,) = read_times(table, [0], zone, day_first=False)
            return np.array([round(60 * hour_of_day(moment)) for moment in moments])
        if fold(table.names[0]) in _NAMES_OF_HOURS:
            return np.nan_to_num(read_numbers(table, 0) * 60).round().astype(int) % _MINUTES_IN_A_DAY
    if len(table) not in (*_USUAL_READINGS_IN_A_DAY, slots):
        raise InputError(f"{table.source} has {len(table)} rows and no times. Put the times in its first column.")
    table.notes.append(f"{table.source}: with no times, its rows are taken as one day from midnight")
    return np.arange(len(table)) * _MINUTES_IN_A_DAY // len(table)


def _require_whole_day(minutes: np.ndarray, source: str) -> None:
    """Raise an error if the sorted minutes of the readings leave a gap that is long, and twice the usual one."""
    gaps = np.diff(minutes, append=minutes[0] + _MINUTES_IN_A_DAY)
    if gaps.max() > max(2 * np.median(gaps), _HARMLESS_GAP_IN_MINUTES):
        start = minutes[gaps.argmax()]
        raise InputError(
            f"{source} has no load for {gaps.max() / 60:g} hours after {start // 60}:{start % 60:02}. "
            "Cover the whole day."
        )
