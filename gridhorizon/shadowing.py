"""The packages have plain names, so a user's own `topology.py` may be imported in place of one."""

import os.path
import sys
from importlib.util import find_spec

PACKAGES = (
    *("area_agent", "coordinator_free_net", "grid_math", "gridhorizon", "pmu_stream"),
    *("scada_stream", "state_estimators", "topology", "user_files"),
)


def refuse_shadows() -> None:
    """Runs none of the user's code. It keeps to `os.path`, as every command waits for it."""
    home = os.path.realpath(f"{__file__}/../..")
    for name in PACKAGES:
        if name in sys.modules:
            found = getattr(sys.modules[name], "__file__", None)
        else:
            found = spec.origin if (spec := find_spec(name)) else None
        if found and not os.path.realpath(found).startswith(f"{home}{os.sep}{name}{os.sep}"):
            shadow = found.removesuffix(f"{os.sep}__init__.py")
            raise ImportError(
                f"{shadow} hides gridhorizon's own package `{name}`. Rename it, or run from another folder.",
                name=name,
                path=found,
            )
