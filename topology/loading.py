"""Loading a system: its file, its case, and the checks that need both."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from topology.channels import Channel
from topology.formats.cases import CASE_SUFFIXES, read_case
from topology.grid import Grid, Ints
from topology.system import System
from topology.system_file.addresses import check_addresses
from topology.system_file.pmus import build_pmus, require_bus
from topology.system_file.reading import read_spec, read_toml_text
from topology.system_file.scada_keys import check_scada_keys
from topology.system_file.spec import SystemSpec
from topology.system_file.toml_places import Places
from user_files.errors import InputError, listing, suggestion

BUNDLED = ("ieee14", "ieee14-minimal", "ieee118", "ieee118-minimal", "ieee118-field")
_BUNDLED_FOLDER = Path(__file__).with_name("systems")


def load_system(name_or_path: str | Path) -> System:
    """A system file, or a bundled system by its name. Raises InputError for any fault in it.

    >>> gridhorizon.load_system("ieee14")
    <System ieee14.toml: 14 buses, 4 areas, 6 PMUs, 60 Hz, 30 frames/s>
    """
    path = _find(name_or_path)
    places = read_toml_text(path)
    spec = read_spec(places)
    case = (path.parent / spec.case.replace("\\", "/")).absolute()
    try:
        grid = read_case(case)
    except InputError as error:
        if error.place != str(case):
            raise
        raise InputError(f"{places('case')}: {case}", error.cause, error.cure) from None
    return _build(spec, grid, places)


def system_from_spec(spec: SystemSpec, grid: Grid, path: Path) -> System:
    """The same checks, for a system built in memory. `path` is where its file is or would be."""
    return _build(spec, grid, Places(path))


def _find(name_or_path: str | Path) -> Path:
    path = Path(name_or_path)
    if str(name_or_path) in BUNDLED and not path.is_file():
        return _BUNDLED_FOLDER / f"{name_or_path}.toml"
    if path.suffix.lower() in CASE_SUFFIXES:
        cure = f"Make one with `gridhorizon init {path} --areas 4 -o system.toml`."
        raise InputError(path, "this names a case, and a system file is needed", cure)
    if str(path).replace("-", "").isalnum() and len(str(path)) < 100 and not path.exists():
        raise InputError(path, "there is no such file or bundled system", suggestion(str(path), BUNDLED))
    return path


def _build(spec: SystemSpec, grid: Grid, places: Places) -> System:
    grid = _with_base_kv(spec, grid, places)
    _check_names(spec, places)
    area_of_bus = _area_of_bus(spec, grid, places)
    _check_bounds(spec, places)
    _check_zero_injection(spec, grid, places)
    if spec.bundle is None:
        for bus in spec.coordinates:
            require_bus(grid, bus, ("coordinates", str(bus)), places)
    system = System(places.path, spec, grid, build_pmus(spec.pmu, grid, places), area_of_bus)
    check_addresses(system, places)
    check_scada_keys(spec, places)
    return system


def _with_base_kv(spec: SystemSpec, grid: Grid, places: Places) -> Grid:
    base_kv = grid.buses.base_kv.copy()
    if isinstance(spec.base_kv, dict):
        for bus, value in spec.base_kv.items():
            require_bus(grid, bus, ("base_kv", str(bus)), places)
            if bus in grid.position:
                base_kv[grid.position[bus]] = value
    elif spec.base_kv is not None:
        base_kv[base_kv == 0] = spec.base_kv
    return replace(grid, buses=replace(grid.buses, base_kv=base_kv))


def _check_names(spec: SystemSpec, places: Places) -> None:
    names: dict[str, str] = {}
    for index, area in enumerate(spec.area):
        # Host names and some file systems ignore case.
        if (earlier := names.get(area.name.casefold())) is not None:
            cause = f"two areas are named '{earlier}'"
            if earlier != area.name:
                cause = f"the area names '{earlier}' and '{area.name}' differ only in case"
            raise InputError(places("area", index, "name"), cause, "Rename one.")
        names[area.name.casefold()] = area.name
    if spec.bundle is not None and spec.bundle not in names.values():
        cause = f"`bundle` is '{spec.bundle}', which is not an area"
        raise InputError(places("bundle"), cause, suggestion(spec.bundle, names.values()))


def _area_of_bus(spec: SystemSpec, grid: Grid, places: Places) -> Ints:
    owner: dict[int, int] = {}
    for index, area in enumerate(spec.area):
        for item, bus in enumerate(area.buses):
            keys = ("area", index, "buses", item)
            require_bus(grid, bus, keys, places)
            if owner.get(bus) == index:
                raise InputError(places(*keys), f"area {area.name} lists bus {bus} twice", "Remove one.")
            if bus in owner:
                cause = f"bus {bus} is in two areas, {spec.area[owner[bus]].name} and {area.name}"
                raise InputError(places(*keys), cause, "Remove it from one.")
            owner[bus] = index
        if grid.isolated.issuperset(area.buses):
            cause = f"every bus of area {area.name} is isolated in the case"
            raise InputError(places("area", index, "buses"), cause, "Remove the area.")
    if missing := [bus for bus in grid.position if bus not in owner]:
        cause = f"bus {missing[0]} is" if len(missing) == 1 else f"buses {listing(missing)} are"
        raise InputError(places.path, f"{cause} in no area", "List every bus in the `buses` of one [[area]].")
    return np.array([owner[bus] for bus in grid.position], np.int64)


def _check_bounds(spec: SystemSpec, places: Places) -> None:
    if spec.bounds is None:
        return
    for part, (lower, upper) in (("real", spec.bounds.real), ("imag", spec.bounds.imag)):
        if lower >= upper:
            cause = f"the lower bound {lower:g} of `{part}` is not below the upper bound {upper:g}"
            raise InputError(places("bounds", part), cause, "Write [lower, upper].")


def _check_zero_injection(spec: SystemSpec, grid: Grid, places: Places) -> None:
    generating = set(grid.generators.bus.tolist())
    feeders = {
        pmu.bus: name for pmu in spec.pmu for name in pmu.channels or () if Channel(name, pmu.bus).feeder
    }
    for item, bus in enumerate(spec.zero_injection):
        require_bus(grid, bus, ("zero_injection", item), places)
        position = grid.position.get(bus)
        if position is not None and (position in generating or grid.buses.load[position]):
            cause = f"bus {bus} has {'a generator' if position in generating else 'a load'} in the case"
        elif bus in feeders:
            cause = f"bus {bus} has the feeder {feeders[bus]}"
        else:
            continue
        cure = "Remove it from `zero_injection`, which would force its current to zero."
        raise InputError(places("zero_injection", item), cause, cure)
