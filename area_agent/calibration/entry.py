"""One area's calibration with a short history, and the share of many that applies to an area."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from state_estimators.protocol import AreaModel, Calibration, Floats, Ints

HISTORY_LENGTH = 32
CHANNEL_PARTS, BRANCH_PARTS = ("ratio", "phase"), ("R", "X", "B")


@dataclass(frozen=True, eq=False)
class Reading:
    """The errors after one turn of the slow loop."""

    turn: int  # counted from 1, over all runs
    time: float  # of the data, in UNIX seconds
    errors: Floats  # (errors, 2) value and deviation; NaN for what the model of that time did not have


@dataclass(frozen=True, eq=False)
class Entry:
    calibration: Calibration
    run: float  # when the command that learnt it was started; of two entries, the later run's counts
    history: tuple[Reading, ...]  # the last is `calibration`'s own

    @property
    def area(self) -> str:
        return self.calibration.area


def error_names(calibration: Calibration) -> list[tuple[str, str]]:
    """Each error's channel or branch, and its part, in the order in which errors are numbered."""
    of_channels = [(name, part) for name in calibration.channels for part in CHANNEL_PARTS]
    return of_channels + [(name, part) for name in calibration.branches for part in BRANCH_PARTS]


def errors_of(calibration: Calibration) -> Floats:
    """(errors, 2) value and deviation, as shares and radians."""
    gain = np.column_stack([np.abs(calibration.gain) - 1, np.angle(calibration.gain)])
    values = np.r_[gain.ravel(), calibration.branch_error.ravel()]
    return np.column_stack([values, np.r_[calibration.gain_std.ravel(), calibration.branch_std.ravel()]])


def next_entry(last: Entry | None, calibration: Calibration, time: float, run: float) -> Entry:
    history = _carried_over(last, calibration) if last else []
    history.append(Reading(history[-1].turn + 1 if history else 1, time, errors_of(calibration)))
    if len(history) > HISTORY_LENGTH:
        # Drop the reading that leaves the least gap. Early ones stay closer, since values move most then.
        turns = np.array([reading.turn for reading in history])
        del history[1 + int(np.argmin((turns[2:] - turns[:-2]) / np.sqrt(turns[1:-1])))]
    return Entry(calibration, run, tuple(history))


def _carried_over(last: Entry, new: Calibration) -> list[Reading]:
    old = last.calibration
    if old.model_digest == new.model_digest and (old.channels, old.branches) == (new.channels, new.branches):
        return list(last.history)
    # A branch's error is a share of its nameplate, so it means something else once that has changed.
    nameplates = dict(zip(new.branches, new.nameplate, strict=True))
    pairs = zip(old.branches, old.nameplate, strict=True)
    changed = {name for name, was in pairs if not np.allclose(was, nameplates.get(name, was), atol=0)}
    places = {name: place for place, name in enumerate(error_names(old)) if name[0] not in changed}
    rows = [places.get(name, -1) for name in error_names(new)]
    return [replace(r, errors=np.r_[r.errors, np.full((1, 2), np.nan)][rows]) for r in last.history]


def newest_first(entries: Sequence[Entry]) -> list[Entry]:
    return sorted(entries, key=lambda entry: (-entry.run, -entry.calibration.frame, entry.area))


def covers(new: Calibration, old: Calibration) -> bool:
    return set(new.channels) >= set(old.channels) and set(new.branches) >= set(old.branches)


def calibration_for(model: AreaModel, entries: Sequence[Entry]) -> Calibration | None:
    """The area's own, if that is for the same channels and branches. Otherwise what any entry has of them."""
    known = [entry.calibration for entry in newest_first(entries)]
    for own in known:
        if (own.area, own.channels, own.branches) == (model.name, model.channel_names, model.branch_names):
            return own
    channels, channel_rows = _first_rows([c.channels for c in known], model.channel_names)
    branches, branch_rows = _first_rows([c.branches for c in known], model.branch_names)
    if not (channels or branches):
        return None

    def gathered(field: str, rows: Ints) -> np.ndarray:
        return np.concatenate([getattr(calibration, field) for calibration in known])[rows]

    of_channels = ("gain", "gain_std", "gain_declared", "white_noise")
    columns = {field: gathered(field, channel_rows) for field in of_channels}
    columns |= {field: gathered(field, branch_rows) for field in ("nameplate", "branch_error", "branch_std")}
    error_count = len(CHANNEL_PARTS) * len(channels) + len(BRANCH_PARTS) * len(branches)
    return replace(
        known[0],
        area=model.name,
        channels=channels,
        branches=branches,
        rival=np.full(error_count, -1),
        rival_correlation=np.zeros(error_count),
        model_digest="",
        horizon={},
        **columns,  # type: ignore[arg-type]
    )


def _first_rows(lists: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[tuple[str, ...], Ints]:
    """The wanted names that occur, and where each first does in the lists laid end to end."""
    first: dict[str, int] = {}
    for row, name in enumerate(name for names in lists for name in names):
        first.setdefault(name, row)
    found = tuple(name for name in wanted if name in first)
    return found, np.array([first[name] for name in found], np.int64)
