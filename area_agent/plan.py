"""Which areas a method runs as, and whether it can."""

from dataclasses import replace

from state_estimators.methods import METHODS, Method
from state_estimators.protocol import Options
from topology.observability import require_observable
from topology.system import WHOLE_GRID, Area, System
from user_files.errors import InputError, listing


def working_areas(system: System, method: Method) -> tuple[Area, ...]:
    """Every area for a distributed method; for a centralized one, the one area that owns everything."""
    if system.spec.bundle:
        cure = f"Use the whole system file, or run `gridhorizon area` with --area {system.spec.bundle}."
        raise InputError(system.path, f"this bundle describes area {system.spec.bundle} alone", cure)
    areas = system.areas if method.distributed else (system.whole,)
    for area in areas:
        _require_observable(system, area, method)
    return areas


def working_area(system: System, method: Method, name: str) -> Area:
    """The area that one process runs."""
    if not method.distributed:
        if name != WHOLE_GRID and system.area_names != (name,):
            cure = f"Choose a distributed method, or --area {WHOLE_GRID} to read every source here."
            raise InputError(f"--area {name}", f"method {method.name} is centralized", cure)
        return working_areas(system, method)[0]
    area = system.area(name)
    if system.spec.bundle not in (None, name):
        cause = f"this bundle describes area {system.spec.bundle}, not {name}"
        raise InputError(system.path, cause, f"Use the bundle of {name}, or the whole system file.")
    _require_observable(system, area, method)
    return area


def options_for(system: System, method: Method, options: Options) -> Options:
    """A system file's bounds go to the methods that have bounds, so that one file serves every method."""
    if options.bounds and not method.takes_bounds:
        cure = (
            f"Leave them out, or choose from {listing(m.name for m in METHODS.values() if m.takes_bounds)}."
        )
        raise InputError("bounds", f"method {method.name} has none", cure)
    if options.bounds is None and method.takes_bounds and (bounds := system.spec.bounds):
        return replace(options, bounds=(*bounds.real, *bounds.imag))
    return options


def _require_observable(system: System, area: Area, method: Method) -> None:
    if method.infers:
        return
    # Only a method that can do without local observability draws on zero injections.
    helped = method.distributed and not method.needs_local_observability
    require_observable(system, area, locally=not helped, zero_injection=helped)
