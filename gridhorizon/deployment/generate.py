"""`gridhorizon deploy`: from a system to a folder of bundles and the files that run them."""

import re
from dataclasses import replace
from pathlib import Path

from area_agent.plan import working_area
from gridhorizon.deployment.addressing import place_in_containers, place_on_hosts, service_name
from gridhorizon.deployment.bundles import KEY_FOLDER
from gridhorizon.deployment.compose import compose_files, hand_over_secrets
from gridhorizon.deployment.folder import write_folder
from gridhorizon.deployment.keyring import Keyring, gather_keys
from gridhorizon.deployment.kubernetes import kubernetes_files
from gridhorizon.deployment.scada_sources import deployed_scada
from gridhorizon.deployment.services import VIEWER_BUNDLE, Service, plan_services
from gridhorizon.deployment.systemd import systemd_files
from gridhorizon.jobs.method_choice import find_method
from state_estimators.methods import METHODS
from topology.system import System
from user_files.errors import InputError


def deploy(
    system: System, root: Path, platform: str, *, method: str, image: str, keys: Path | None
) -> tuple[list[Service], Keyring]:
    """`platform` is compose, kubernetes or systemd. Without `keys`, the bundles keep or get their own."""
    _check(system, method, image)
    if method.lower() in METHODS:
        method = method.lower()
        if system.spec.method:  # so that a bundle that is run by hand agrees with its neighbours
            system = replace(system, spec=system.spec.model_copy(update={"method": method}))
    on_hosts = platform == "systemd"
    placements = place_on_hosts(system) if on_hosts else place_in_containers(system)
    scada = {name: deployed_scada(system, name, on_hosts=on_hosts) for name in system.area_names}
    keyring = _keyring(system, root, keys)
    services = plan_services(
        system, placements, scada, keyring, method, "127.0.0.1" if on_hosts else "0.0.0.0"
    )
    files = {f"{s.folder}/{path}": file for s in services for path, file in s.files.items()}
    if on_hosts:
        files |= systemd_files(services)
    else:
        files |= (compose_files if platform == "compose" else kubernetes_files)(services, image)
    write_folder(root, files)
    if platform == "compose":
        hand_over_secrets(root, services)
    return services, keyring


def _check(system: System, method: str, image: str) -> None:
    if system.spec.bundle:
        cause = f"this is the bundle of area {system.spec.bundle}"
        raise InputError(system.path, cause, "Deploy from the whole system file.")
    if not re.fullmatch(r"[A-Za-z0-9][\w.:/@-]{0,400}", image, re.ASCII):
        raise InputError("--image", f"'{image}' is not an image's name", "Write it as [HOST/]NAME[:TAG].")
    if ".py:" in method or not re.fullmatch(r"[\w.:]+", method):
        cure = "Name a method, or install your own beside gridhorizon and name it as module:Class."
        raise InputError("--method", f"'{method}' would not be there on the areas' hosts", cure)
    chosen = find_method(method)
    if not chosen.distributed and len(system.area_names) > 1:
        raise InputError("--method", f"{chosen.name} is centralized", "Choose hybrid, fused, mpmhe or pmhe.")
    for name in system.area_names:
        working_area(system, chosen, name)


def _keyring(system: System, root: Path, keys: Path | None) -> Keyring:
    if keys:
        return gather_keys(dict.fromkeys(system.area_names, keys), keys, make_missing=False)
    own = {name: root / service_name(name) / KEY_FOLDER for name in system.area_names}
    return gather_keys(own, root / VIEWER_BUNDLE / KEY_FOLDER, make_missing=True)
