"""Variations of the bundled systems, deployed."""

from gridhorizon.deployment.generate import deploy
from topology.loading import load_system, system_from_spec

AWKWARD_NAMES = ("no", "1e3", "Zürich West", "Zürich.West")


def varied(name="ieee14", areas=(), **changes):
    """`areas` holds the keys to set in each [[area]] block, in order."""
    system = load_system(name)
    blocks = list(system.spec.area)
    for position, keys in enumerate(areas):
        blocks[position] = blocks[position].model_copy(update=keys)
    return system_from_spec(
        system.spec.model_copy(update={"area": blocks, **changes}), system.grid, system.path
    )


def on_own_hosts(**first):
    blocks = [
        {"publish": f"tcp://a{k}.example:5601", "source": f"tcp://pdc{k}.example:4712"} for k in range(4)
    ]
    return varied(areas=[blocks[0] | first, *blocks[1:]])


def deployed(system, folder, platform="compose", *, method="mpmhe", image="gridhorizon:1", keys=None):
    deploy(system, folder, platform, method=method, image=image, keys=keys)
    return folder


def contents(folder):
    return {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*") if path.is_file()}
