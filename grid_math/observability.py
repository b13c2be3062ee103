"""Which buses a set of flows, injections and direct readings determines, from the grid's structure alone.

It serves PMUs, where a flow is a current phasor, and SCADA, once for active power and angles and once for
reactive power and magnitudes. A flow ties the two ends of its branch into one group, and a direct reading
settles a group. Line charging could settle one in theory, but far too weakly to count.

The injections are linear equations among the groups that remain. They are solved exactly, modulo a prime
and with random branch weights, so no tolerance has to tell a weak link from none: a group is undetermined
if a random solution of the homogeneous equations moves it.
"""

import heapq
import random
from collections import defaultdict

import numpy as np

from grid_math.arrays import Bools, Ints
from grid_math.graphs import components

_PRIME = 2**61 - 1
Equation = dict[int, int]  # each unknown's coefficient


def undetermined(bus_count: int, ends: Ints, flows: Ints, injections: Ints, anchors: Ints) -> Bools:
    """`ends` (branches, 2) and `flows` (any, 2) are the closed and the measured branches; the rest, buses."""
    ground = bus_count
    group = components(ground + 1, np.r_[flows, np.c_[anchors, np.full(len(anchors), ground)]])
    settled = int(group[ground])
    if not len(injections):
        return group[:ground] != settled
    measured = np.isin(np.arange(bus_count), injections)

    chance = random.Random(0)
    equations: dict[int, Equation] = defaultdict(dict)
    for pair in ends[(group[ends[:, 0]] != group[ends[:, 1]]) & measured[ends].any(axis=1)].tolist():
        weight = chance.randrange(1, _PRIME)
        for here, there in (pair, pair[::-1]):
            if measured[here]:
                for unknown, term in ((int(group[here]), weight), (int(group[there]), -weight)):
                    if unknown != settled:
                        equations[here][unknown] = (equations[here].get(unknown, 0) + term) % _PRIME

    motion = [chance.randrange(1, _PRIME) for _ in range(group.max() + 1)]
    motion[settled] = 0
    for unknown, others in reversed(_eliminate(equations)):
        motion[unknown] = -sum(term * motion[other] for other, term in others.items()) % _PRIME
    return np.array([bool(moved) for moved in motion])[group[:ground]]


def _eliminate(equations: dict[int, Equation]) -> list[tuple[int, Equation]]:
    """Pivots in order, each with the rest of its equation. The shortest go first, to limit the fill."""
    users: dict[int, set[int]] = defaultdict(set)
    for name, equation in equations.items():
        for unknown in equation:
            users[unknown].add(name)
    queue = sorted((len(equation), name) for name, equation in equations.items())
    pivots = []
    while queue:
        length, name = heapq.heappop(queue)
        if not length or len(equations.get(name, ())) != length:
            continue
        equation = equations.pop(name)
        for unknown in equation:
            users[unknown].discard(name)
        pivot = min(equation, key=lambda unknown: len(users[unknown]))
        inverse = pow(equation.pop(pivot), -1, _PRIME)
        others = {unknown: term * inverse % _PRIME for unknown, term in equation.items()}
        pivots.append((pivot, others))
        for user in users.pop(pivot):
            target = equations[user]
            factor = target.pop(pivot)
            for unknown, term in others.items():
                if left := (target.get(unknown, 0) - factor * term) % _PRIME:
                    target[unknown] = left
                    users[unknown].add(user)
                else:
                    target.pop(unknown, None)
                    users[unknown].discard(user)
            heapq.heappush(queue, (len(target), user))
    return pivots
