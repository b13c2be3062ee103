"""A changed system file for a running area: whether it can be taken up, and carrying samples over to it."""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pmu_stream.sample import Sample
from state_estimators.methods import Method
from topology.system import Area, System
from user_files.errors import InputError, listing

Relayout = Callable[[Sample], Sample]


def is_same(one: Any, other: Any) -> bool:
    """Equality all the way down, through dataclasses and arrays."""
    if is_dataclass(one) and type(one) is type(other):
        return all(is_same(getattr(one, field.name), getattr(other, field.name)) for field in fields(one))
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(is_same, one, other))
    if sp.issparse(one):
        return one.shape == other.shape and not (one != other).nnz
    if isinstance(one, np.ndarray):
        return np.array_equal(one, other, equal_nan=one.dtype.kind in "fc")
    return bool(one == other)


def require_reloadable(old: tuple[System, Area], new: tuple[System, Area], method: Method) -> None:
    """What a process has bound, dialled or agreed on with its neighbours needs a restart."""
    was, now = _fixtures(*old, method), _fixtures(*new, method)
    if changed := [name for name in was if was[name] != now[name]]:
        cause = f"a running area cannot change its {listing(changed)}"
        raise InputError(new[0].path, cause, "Restart the area to take this file up.")


def _fixtures(system: System, area: Area, method: Method) -> dict[str, object]:
    served = (area.name,) if method.distributed else system.area_names
    addresses = [system.addresses(name) for name in served]
    own = area.grid.buses.base_kv[: area.own_count]
    return {
        f"`{key}`": getattr(system.spec, key) for key in ("rate", "frequency", "keys", "source_wait_ms")
    } | {
        "`method`": system.spec.method or method.name,
        "addresses": addresses,
        "neighbours": {b.neighbour: system.addresses(b.neighbour).publish for b in area.borders},
        "buses while it serves a `stream`": addresses[0].stream and (area.buses.tolist(), own.tolist()),
    }


def relayout(old: Area, new: Area) -> Relayout:
    """From samples in one area's order of channels and PMUs to the other's. What is new is missing."""
    channels = _places([c.name for c in old.channels], [c.name for c in new.channels])
    pmus = _places([pmu.bus for pmu in old.pmus], [pmu.bus for pmu in new.pmus])

    def convert(sample: Sample) -> Sample:
        return replace(
            sample,
            phasors=np.append(sample.phasors, np.nan)[channels],
            hertz=np.append(sample.hertz, np.nan)[pmus],
            breakers={end: closed for end, closed in sample.breakers.items() if end in new.grid.branch_end},
        )

    return convert


def _places(old: Sequence[object], new: Sequence[object]) -> np.ndarray:
    place = {key: position for position, key in enumerate(old)}
    return np.array([place.get(key, -1) for key in new], np.int64)
