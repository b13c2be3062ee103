"""A first draft of a `[[pmu]]` block, from a device's names and one frame of its values.

A current on the wrong branch is a gross error, so one is assigned only where its name or the lack of any
choice says which branch it is. The rest are left as comments for the engineer.
"""

import re
from dataclasses import dataclass

import numpy as np
import tomli_w

from pmu_stream.c37118.configuration import Block, Component, name_key
from pmu_stream.live.plausibility import HIGHEST_PU, LOWEST_PU
from pmu_stream.live.signals import ASSUMED_BASE_MARK
from topology.channels import channel_bases, channels_by_bus
from topology.grid import Complexes
from topology.system import System

_PHASE_LETTERS = (("a", "b", "c"), ("l1", "l2", "l3"), ("r", "s", "t"), ("r", "y", "b"))
_PHASES = (Component.A, Component.B, Component.C)
_POSITIVE_SEQUENCE = np.exp(2j * np.pi / 3 * np.arange(3)) / 3
_OUR_NAME = re.compile(r"V(\d+)|I(\d+)(?:-\d+|:gen|:load)(#\d+)?")


@dataclass(frozen=True)
class Candidate:
    """A positive-sequence quantity that the device can give: one phasor, or three phases."""

    names: tuple[str, ...]
    is_current: bool
    value: complex

    def toml(self) -> str:
        quoted = ", ".join(map(toml_string, self.names))
        return quoted if len(self.names) == 1 else f"{{ phases = [{quoted}] }}"


def toml_string(text: str) -> str:
    return tomli_w.dumps({"v": text}).removeprefix("v = ").removesuffix("\n")


def candidates(block: Block, values: Complexes) -> list[Candidate]:
    names, phasors = block.phasor_names, block.phasors
    triples = []
    in_a_triple: set[int] = set()
    position_of = {name_key(name): position for position, name in enumerate(names)}
    for first in range(len(names)):
        found = _phases_from(first, block, position_of)
        if found and in_a_triple.isdisjoint(found):
            in_a_triple.update(found)
            backwards = [found[0], found[2], found[1]]
            if abs(values[backwards] @ _POSITIVE_SEQUENCE) > 2 * abs(values[found] @ _POSITIVE_SEQUENCE):
                found = backwards  # the grid rotates A, C, B
            value = values[found] @ _POSITIVE_SEQUENCE
            triples.append(Candidate(tuple(names[k] for k in found), phasors[first].is_current, value))
    singles = [
        Candidate((names[k],), phasor.is_current, values[k])
        for k, phasor in enumerate(phasors)
        if k not in in_a_triple and phasor.component not in (Component.ZERO, Component.NEGATIVE)
    ]
    # Where the device works out the positive sequence itself, its three phases add nothing.
    return singles + [
        triple
        for triple in triples
        if not any(
            single.is_current == triple.is_current
            and abs(single.value - triple.value) < 1e-3 * abs(triple.value)
            for single in singles
        )
    ]


def _phases_from(first: int, block: Block, position_of: dict[str, int]) -> list[int] | None:
    """The three phases of which this phasor is the first, by CFG-3's types or else by their names."""
    following = block.phasors[first : first + 3]
    options = [[first, first + 1, first + 2]] * (tuple(p.component for p in following) == _PHASES)
    name = name_key(block.phasor_names[first])
    for letters in _PHASE_LETTERS:
        for found in re.finditer(letters[0], name):
            kin = [
                position_of.get(name[: found.start()] + each + name[found.end() :], -1) for each in letters
            ]
            options += [kin] * (-1 not in kin)
    return next((kin for kin in options if len({block.phasors[k].is_current for k in kin}) == 1), None)


def bus_of(block: Block, station: str, system: System | None) -> int | None:
    """The bus that the system file, or the block's own phasor names, place it at."""
    for pmu in system.pmus if system else ():
        if name_key(pmu.spec.station or "") == name_key(station) or pmu.spec.idcode == block.idcode:
            return pmu.bus
    ours = [found for name in block.phasor_names if (found := _OUR_NAME.fullmatch(name))]
    # V1 alone is what many devices call their positive sequence.
    return next((int(f[1] or f[2]) for f in ours if f[2] or int(f[1]) == block.idcode != 1), None)


def draft_pmu(block: Block, station: str, values: Complexes, bus: int | None, system: System | None) -> str:
    offered = candidates(block, values)
    place = "BUS" if bus is None else str(bus)
    branch_channels = []
    if system and bus is not None:
        branch_channels = [channel.name for channel in channels_by_bus(system.grid)[bus][1:]]
    elif bus is not None:
        branch_channels = [name for name in block.phasor_names if re.fullmatch(rf"I{bus}-\d+(#\d+)?", name)]
    chosen = {} if bus is None else _assign(offered, bus, branch_channels, _base_volts(block, bus, system))
    further = re.compile(rf"V{bus}#[2-9]|I{bus}:(gen|load)(#\d+)?")
    chosen |= {c.names[0]: c for c in offered if further.fullmatch(c.names[0]) and c not in chosen.values()}

    lines = ["[[pmu]]", "bus = 0  # fill in, or give --bus" if bus is None else f"bus = {bus}"]
    lines += [f"station = {toml_string(station)}"] * bool(block.station or not 1 <= block.idcode <= 65534)
    lines += [f"idcode = {block.idcode}"] * (1 <= block.idcode <= 65534)
    listed = ", ".join(map(toml_string, chosen))
    lines.append(f"{'' if chosen else '# '}channels = [{listed}]  # list here every channel that you map")
    entries = [f"{toml_string(name)} = {c.toml()}" for name, c in chosen.items() if c.names != (name,)]
    entries += [
        f'# "{f"I{place}-FAR" if c.is_current else f"V{place}"}" = {c.toml()}'
        for c in offered
        if c not in chosen.values()
    ]
    if unassigned := [name for name in branch_channels if name not in chosen]:
        entries.append(f"# Branches of bus {bus} with no current yet: {', '.join(unassigned)}")
    if system and bus is not None and (voltage := chosen.get(f"V{bus}")):
        entries += _voltage_check(voltage, _base_volts(block, bus, system), bus)
    if entries:
        lines += ["", "[pmu.map]", *entries]
    if block.digitals:
        lines += ["", "[pmu.breakers]", f'# "{place}-FAR" = {toml_string(block.digital_names[0])}']
    return "\n".join(lines) + "\n"


def _base_volts(block: Block, bus: int, system: System | None) -> float | None:
    """NaN where the case lacks it; None where there is nothing to check."""
    if system is None or any(analog.name == ASSUMED_BASE_MARK for analog in block.analogs):
        return None
    return float(channel_bases(system.grid, channels_by_bus(system.grid)[bus][:1])[0])


def _assign(
    offered: list[Candidate], bus: int, branch_channels: list[str], base_volts: float | None
) -> dict[str, Candidate]:
    voltages = [c for c in offered if not c.is_current]
    currents = [c for c in offered if c.is_current]
    live = [c for c in voltages if base_volts and LOWEST_PU <= abs(c.value) / base_volts <= HIGHEST_PU]
    choices = {f"V{bus}": [c for c in voltages if c.names == (f"V{bus}",)] or live or voltages}
    for channel in branch_channels:
        far = channel.partition("-")[2]
        towards = re.compile(rf"(?<!\d)({bus}\D{{1,4}}|to\W?_?){far}(?![\d#])", re.IGNORECASE)
        is_single_circuit = "#" not in channel and f"{channel}#2" not in branch_channels
        choices[channel] = (
            [c for c in currents if c.names == (channel,)]
            or [c for c in currents if is_single_circuit and towards.search(c.names[0])]
            or (currents if len(branch_channels) == 1 else [])
        )
    return {channel: choice[0] for channel, choice in choices.items() if len(choice) == 1}


def _voltage_check(voltage: Candidate, base_volts: float | None, bus: int) -> list[str]:
    if base_volts is None or np.isnan(voltage.value):
        return []
    kilovolts = f"{abs(voltage.value) * np.sqrt(3) / 1e3:.4g} kV line to line"
    if np.isnan(base_volts):
        return [f"# V{bus} reads {kilovolts}. The case gives bus {bus} no base: set `base_kv`."]
    per_unit = abs(voltage.value) / base_volts
    advice = "" if LOWEST_PU <= per_unit <= HIGHEST_PU else " Check the bus, its base kV and the `ratio`."
    return [f"# V{bus} reads {kilovolts}, {per_unit:.3f} pu.{advice}"]
