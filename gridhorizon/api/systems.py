"""Systems from Python: made from a grid in memory, checked, and saved for the commands."""

import io
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from numbers import Number
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gridhorizon.api.messages import python_errors, warn
from gridhorizon.jobs.any_case import as_grid
from gridhorizon.jobs.method_choice import find_method, method_name
from gridhorizon.jobs.new_system import ASSUMED_FREQUENCY, Wishes, new_system, shortcomings, stated_frequency
from gridhorizon.jobs.running_cost import AreaCost
from gridhorizon.jobs.simulating import write_system
from gridhorizon.jobs.system_check import examine, report
from gridhorizon.results.data_frames import data_frame
from state_estimators.methods import Method
from state_estimators.protocol import Options
from topology.formats.matpower_writer import matpower_text
from topology.grid import Grid
from topology.loading import load_system, system_from_spec
from topology.planning.assessment import Assessment
from topology.planning.outlook import Outlook
from topology.system import Pmu, System
from topology.system_file.pmu_lists import pmus_of_blocks, read_pmus
from topology.system_file.reading import validate
from topology.system_file.spec import SystemSpec
from topology.system_file.toml_places import Places
from user_files.errors import InputError
from user_files.labels import columns_of
from user_files.output import write_keeping_copy

if TYPE_CHECKING:
    from pandas import DataFrame

File = str | PathLike[str]

# What messages call a system and a case that have no file.
_SYSTEM, _CASE = Path("the system"), "the case"


def as_system(system: System | File) -> System:
    if isinstance(system, System):
        return system
    if not isinstance(system, str | PathLike):
        cure = "Give a system file's name, or make a system from a grid with `init` or `build_system`."
        raise InputError("system", f"a {type(system).__name__} is not a system", cure)
    return load_system(fspath(system))


def as_method(system: System, method: str | Method | None) -> Method:
    if not isinstance(method, str | Method | None):
        cure = 'Give a name, or for your own class `Method("name", Class)`.'
        raise InputError("method", f"this {type(method).__name__} is not a method", cure)
    return method if isinstance(method, Method) else find_method(method_name(system, method))


def as_options(options: Options | None) -> Options:
    if options and not isinstance(options, Options):
        raise InputError("options", "these are not `Options`", "Write them as in `Options(window=5)`.")
    return options or Options()


@python_errors()
def init(
    case: Any,
    areas: int | str = 1,
    *,
    pmus: Any = None,
    new_pmus: bool = True,
    redundant: bool = False,
    frequency: int | None = None,
    rate: int | None = None,
    **keys: Any,
) -> System:
    """Divide a grid into areas and place PMUs, as `gridhorizon init` does. The method is `hybrid`.

    `case` is a pandapower network, a MATPOWER dict, a case file's name, or a system. `areas` is how many,
    or "case" for the case's own. `pmus` are those that you have, as for `build_system`; more are added
    unless `new_pmus` is False. `keys` are any further keys of a system file.

    >>> from pypower.api import case30
    >>> system = gridhorizon.init(case30(), areas=2, pmus=[6, 12], new_pmus=False, frequency=50)
    >>> system
    <System: 30 buses, 2 areas, 2 PMUs, 50 Hz, 25 frames/s>
    """
    wishes = Wishes(str(areas), pmus is not None, new_pmus, redundant, frequency, rate)
    grid = as_grid(case)
    # The keys are checked before the search, which may be long.
    _spec(
        {"frequency": 60, "rate": 30 if rate is None else rate, "area": [{"name": "A", "buses": [0]}]} | keys
    )
    draft = new_system(grid, _CASE, wishes, _pmus(pmus, grid), "pmus")
    for remark in shortcomings(draft) + [ASSUMED_FREQUENCY] * (not stated_frequency(grid, frequency)):
        warn(remark)
    return _system(draft.system.spec.model_dump(exclude_unset=True, by_alias=True) | keys, grid)


@python_errors()
def build_system(
    case: Any,
    *,
    pmus: Any,
    areas: Mapping[str, Any] | None = None,
    frequency: int | None = None,
    rate: int | None = None,
    **keys: Any,
) -> System:
    """The system that a file with just these areas, PMUs and `keys` would give. Nothing is placed or added.

    `case` is as for `init`. `pmus` is a list of bus numbers or of dicts with a `[[pmu]]` block's keys, a
    table with a column `bus`, or a file's name. `areas` has each area's buses, or a dict with an
    `[[area]]` block's keys, by its name; by default there is one area.

    >>> from pypower.api import case9
    >>> gridhorizon.build_system(
    ...     case9(),
    ...     areas={"North": [1, 4, 5, 9], "South": [2, 3, 6, 7, 8]},
    ...     pmus=[4, 8, {"bus": 6, "channels": ["V6", "I6-3"]}],
    ...     frequency=60,
    ...     noise={"voltage": 0.001},
    ... )
    <System: 9 buses, 2 areas, 3 PMUs, 60 Hz, 30 frames/s>
    """
    grid = as_grid(case)
    if (hertz := stated_frequency(grid, frequency)) is None:
        raise InputError("frequency", "the case does not say 50 or 60 Hz", "Give frequency=50 or 60.")
    areas = {"A1": grid.buses.number} if areas is None else areas
    if not hasattr(areas, "items"):
        cure = 'Give them by name, as in {"North": [1, 2], "South": [3]}. `init` makes areas for you.'
        raise InputError("areas", "these are not areas with their buses", cure)
    blocks = [
        {"name": str(name), **(area if isinstance(area, Mapping) else {"buses": area})}
        for name, area in areas.items()
    ]
    timing = {"frequency": hertz, "rate": hertz // 2 if rate is None else rate}
    return _system(timing | {"area": blocks, "pmu": [pmu.spec for pmu in _pmus(pmus, grid)]} | keys, grid)


def _pmus(given: Any, grid: Grid) -> tuple[Pmu, ...]:
    if given is None:
        return ()
    if isinstance(given, str | PathLike):
        return read_pmus(Path(given), grid)
    if hasattr(given, "columns"):
        columns = {str(label).strip().lower(): column for label, column in columns_of(given) or ()}
        if "bus" not in columns:
            raise InputError("pmus", "there is no column 'bus'", "Give the bus numbers under that name.")
        given = columns["bus"]
    if not isinstance(given, Iterable) or isinstance(given, Mapping):
        raise InputError("pmus", "this is not a list", "List the buses that have a PMU, as in [2, 6, 9].")
    specs = (item.spec if isinstance(item, Pmu) else item for item in given)
    blocks = [{"bus": spec} if isinstance(spec, Number | str) else spec for spec in specs]
    return pmus_of_blocks({"pmu": _as_toml(blocks)}, grid, Places(Path("pmus")))


def _as_toml(value: Any) -> Any:
    """Python's own types, for arrays, ranges and numpy's numbers."""
    if hasattr(value, "model_dump") or isinstance(value, str):
        return value
    if isinstance(value, PathLike):
        return fspath(value)
    if hasattr(value, "items") and not hasattr(value, "tolist"):
        return {_as_toml(key): _as_toml(item) for key, item in value.items()}
    if isinstance(value, np.generic):
        return value.item()
    return [_as_toml(item) for item in value] if isinstance(value, Iterable) else value


def _spec(document: Mapping[str, Any]) -> SystemSpec:
    return validate(SystemSpec, _as_toml({**document, "case": _CASE}), Places(_SYSTEM))


def _system(document: Mapping[str, Any], grid: Grid) -> System:
    system = system_from_spec(_spec(document), grid, _SYSTEM)
    method_name(system, None)
    return system


@python_errors()
def save_system(system: System | File, path: File) -> None:
    """Write a system file for the commands, and beside it the grid as the MATPOWER case `NAME-case.m`.

    A file that this replaces is kept as `NAME.1`, `NAME.2` and so on, with a warning.

    >>> gridhorizon.save_system(gridhorizon.init("ieee14", areas=2, frequency=60), "grid.toml")
    >>> gridhorizon.load_system("grid.toml").area_names
    ('A1', 'A2')
    """
    system, path = as_system(system), Path(path)
    if path.suffix.lower() != ".toml":
        raise InputError(path, "this is not a system file's name", "End it in .toml.")
    case = path.with_name(f"{path.stem}-case.m")
    text = io.StringIO()
    write_system(
        text, replace(system, spec=system.spec.model_copy(update={"case": str(case.absolute())})), path
    )
    for file, content in ((case, matpower_text(system.grid)), (path, text.getvalue())):
        if copy := write_keeping_copy(file, content):
            warn(f"The {file.name} that was there is kept as {copy}.")


@dataclass(frozen=True)
class Check(Assessment):
    """What `check` finds. The fields are the keys of `gridhorizon check --json`; `print` gives the report."""

    hybrid: Outlook | None
    costs: list[AreaCost]

    def bus_table(self) -> "DataFrame":
        """A row for each bus, with the deviations to expect of the method."""
        rows = [asdict(bus) for bus in (self.hybrid or self).buses]
        return _table(rows).astype({"vm_std": float, "va_std_deg": float})

    def area_table(self) -> "DataFrame":
        """A row for each area: its size, its neighbours, and what its PMUs miss."""
        return _table([asdict(area) for area in self.areas])

    def __str__(self) -> str:
        return report(self, self.hybrid, self.costs)

    def __repr__(self) -> str:
        seen = "observable" if self.observable else f"{len(self.unobservable_buses)} not observable"
        return f"<Check: {self.bus_count} buses, {seen}, {len(self.critical_measurements)} critical channels>"


def _table(rows: list[dict[str, Any]]) -> "DataFrame":
    return data_frame({name: [row[name] for row in rows] for name in rows[0]})


@python_errors()
def check(system: System | File, *, method: str | Method | None = None) -> Check:
    """Observability, critical measurements and the accuracy to expect, as `gridhorizon check` finds them.

    >>> found = gridhorizon.check("ieee14")
    >>> found.observable, found.pmu_count
    (True, 6)
    >>> found.area_table().name.tolist()
    ['A1', 'A2', 'A3', 'A4']
    """
    system = as_system(system)
    found, expected, costs = examine(system, as_method(system, method))
    return Check(**vars(found), hybrid=expected, costs=costs)
