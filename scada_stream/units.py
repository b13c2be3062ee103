"""The units that a reading may be given in, and the values that it may have."""

import math

from scada_stream.measurements import Kind
from topology.grid import Grid
from user_files.errors import InputError

# In kV line to line, MW, Mvar, kA or radians. Each kind's first is the one that `--units si` means.
_SIZES = {
    Kind.VM: {"kV": 1, "V": 1e-3},
    Kind.P: {"MW": 1, "kW": 1e-3, "W": 1e-6},
    Kind.Q: {"Mvar": 1, "kvar": 1e-3, "var": 1e-6},
    Kind.IM: {"A": 1e-3, "kA": 1},
    Kind.VA: {"deg": math.pi / 180, "rad": 1},
    Kind.IA: {"deg": math.pi / 180, "rad": 1},
}
_FOLDED = {kind: {name.lower(): size for name, size in sizes.items()} for kind, sizes in _SIZES.items()}
_SPELLINGS = {"p.u.": "pu", "p.u": "pu", "°": "deg", "degree": "deg", "degrees": "deg", "radians": "rad"}
ANGLES = (Kind.VA, Kind.IA)
LARGEST_PU = 1e6


class CellError(ValueError):
    """Its arguments are the cause and the cure. The table adds the place."""


def check_units(units: str) -> None:
    if units not in ("pu", "si"):
        raise InputError("units", f"'{units}' is not a choice", "Use 'pu' or 'si'.")


def check_reading(
    value: float, sigma: float, per_unit: float, *, is_size: bool, may_be_exact: bool, least_pu: float = 0
) -> None:
    """Raises `CellError`. Sigma must exceed `least_pu`; with `may_be_exact`, a value of 0 needs none."""
    if not abs(value / per_unit) <= LARGEST_PU:
        cure = "If it marks a missing reading, leave the cell empty."
        raise CellError(f"the value {value:g} is beyond the limit of {LARGEST_PU:,.0f} per unit", cure)
    if value < 0 and is_size:
        raise CellError(f"the magnitude {value:g} is negative", "Correct it, or leave the cell empty.")
    if not (least_pu < sigma / per_unit <= LARGEST_PU or (may_be_exact and sigma == value == 0)):
        cause = "sigma is missing" if math.isnan(sigma) else f"sigma is {sigma:g}"
        cure = "Give the standard deviation in the value's unit. Only an injection of 0 may have sigma 0."
        raise CellError(cause, cure)


def default_unit(kind: Kind, units: str) -> str:
    return next(iter(_SIZES[kind])) if units == "si" or kind in ANGLES else "pu"


def units_in_one(grid: Grid, kind: Kind, bus: int, unit: str) -> float:
    """How many of `unit` make one per unit, or one radian, at the bus in this position."""
    name = unit.strip().lower()
    name = _SPELLINGS.get(name, name)
    if name == "pu" and kind not in ANGLES:
        return 1.0
    if name not in _FOLDED[kind]:
        choices = ", ".join([*_SIZES[kind], *(() if kind in ANGLES else ["pu"])])
        raise CellError(f"'{unit.strip()[:40]}' is not a unit of `{kind.name.lower()}`", f"Use {choices}.")
    size = _FOLDED[kind][name]
    if kind in ANGLES:
        return 1 / size
    if kind in (Kind.P, Kind.Q):
        return grid.base_mva / size
    base_kv = float(grid.buses.base_kv[bus])
    if not base_kv:
        cure = (
            "Give it in the case or as `base_kv` in a system file, or give this reading in per unit, "
            "with `pu` in a column `unit`."
        )
        raise CellError(f"the case has no base kV for bus {grid.buses.number[bus]} to convert {unit}", cure)
    return (base_kv if kind == Kind.VM else grid.base_mva / (math.sqrt(3) * base_kv)) / size
