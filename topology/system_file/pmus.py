"""The `[[pmu]]` blocks, checked against the grid and with their defaults filled in."""

from collections.abc import Sequence

from topology.channels import Channel, channels_by_bus, is_further_channel
from topology.grid import Grid
from topology.system import Pmu
from topology.system_file.spec import CHANNEL_KEYS, PmuSpec
from topology.system_file.toml_places import Keys, Places
from user_files.errors import InputError, listing

_IDCODES = range(1, 65535)


def require_bus(grid: Grid, bus: int, keys: Keys, places: Places) -> None:
    """The case has this bus, live or dead."""
    if bus not in grid.position and bus not in grid.isolated:
        raise InputError(places(*keys), f"the case has no bus {bus}", "Use the case's own bus numbers.")


def build_pmus(specs: Sequence[PmuSpec], grid: Grid, places: Places) -> tuple[Pmu, ...]:
    usual, possible = channels_by_bus(grid), channels_by_bus(grid, in_service_only=False)
    pmus: dict[int, Pmu] = {}
    for index, (spec, idcode) in enumerate(zip(specs, _idcodes(specs, places), strict=True)):
        keys: Keys = ("pmu", index, "bus")
        require_bus(grid, spec.bus, keys, places)
        if spec.bus in grid.isolated:
            cause = f"there is a PMU at bus {spec.bus}, which is isolated in the case"
            raise InputError(places(*keys), cause, "Remove the PMU, or put the bus in service.")
        if spec.bus in pmus:
            cure = "Join them in one [[pmu]] block; its `map` can take signals from several devices."
            raise InputError(places(*keys), f"there are two PMUs at bus {spec.bus}", cure)
        channels = usual[spec.bus]
        if spec.channels is not None:
            channels = _chosen(spec, possible[spec.bus], ("pmu", index, "channels"), places)
        _check_signals(spec, channels, possible[spec.bus], ("pmu", index), places)
        if spec.unmetered is not None and not any(channel.feeder for channel in channels):
            cause = f"the PMU at bus {spec.bus} has `unmetered`, but no feeder among its channels"
            cure = f"Remove it, or list I{spec.bus}:load or I{spec.bus}:gen in `channels`."
            raise InputError(places("pmu", index, "unmetered"), cause, cure)
        pmus[spec.bus] = Pmu(spec.bus, idcode, tuple(channels), spec)
    return tuple(pmus.values())


def _idcodes(specs: Sequence[PmuSpec], places: Places) -> list[int]:
    """The one given; or the bus number, where it fits and is free; or else the lowest free one."""
    if len(specs) > len(_IDCODES):
        cause = f"there are {len(specs):,} PMUs, and C37.118 has ID codes for {len(_IDCODES):,}"
        raise InputError(places.path, cause, "Split the system.")
    given: dict[int, PmuSpec] = {}
    for index, spec in enumerate(specs):
        if spec.idcode is None:
            continue
        first = given.setdefault(spec.idcode, spec)
        if first is not spec and not (first.station and spec.station):
            cause = f"the PMUs at buses {first.bus} and {spec.bus} share idcode {spec.idcode}"
            cure = "Give each its own; where they do share one, give both their `station`."
            raise InputError(places("pmu", index, "idcode"), cause, cure)
    by_bus = {spec.bus for spec in specs if spec.idcode is None and spec.bus in _IDCODES} - given.keys()
    free = (idcode for idcode in _IDCODES if idcode not in given and idcode not in by_bus)
    return [spec.idcode or (spec.bus if spec.bus in by_bus else next(free)) for spec in specs]


def _chosen(spec: PmuSpec, possible: list[Channel], keys: Keys, places: Places) -> list[Channel]:
    if not spec.channels:
        cure = "List some, or leave `channels` out for all of them."
        raise InputError(places(*keys), f"the PMU at bus {spec.bus} has no channels", cure)
    by_name = {channel.name: channel for channel in possible}
    for index, name in enumerate(spec.channels):
        if name not in by_name and not is_further_channel(name, spec.bus):
            cause = f"'{name}' is not a channel at bus {spec.bus}"
            further = f"V{spec.bus}#2, I{spec.bus}:gen, I{spec.bus}:load and I{spec.bus}:load#2"
            cure = f"Choose from {listing(by_name, most=24)}. Further ones are named like {further}."
            raise InputError(places(*keys, index), cause, cure)
        if name in spec.channels[:index]:
            raise InputError(places(*keys, index), f"the channel {name} is listed twice", "Remove one.")
    return [Channel(name, spec.bus) for name in spec.channels]


def _check_signals(
    spec: PmuSpec, channels: list[Channel], possible: list[Channel], keys: Keys, places: Places
) -> None:
    names = [channel.name for channel in channels]
    for table, written, known, what in (
        ("map", spec.map, names, "a channel of the PMU"),
        ("noise", spec.noise, [*CHANNEL_KEYS["noise"], *names], "a key or a channel of the PMU"),
        (
            "uncertainty",
            spec.uncertainty,
            [*CHANNEL_KEYS["uncertainty"], *names],
            "a key or a channel of the PMU",
        ),
        ("breakers", spec.breakers, [channel.branch_end for channel in possible[1:]], "a branch"),
    ):
        for name in written:
            if name not in known:
                cause = f"'{name}' in `{table}` is not {what} at bus {spec.bus}"
                cure = f"Choose from {listing(known, most=24)}." if known else "Remove it."
                raise InputError(places(*keys, table, name), cause, cure)
