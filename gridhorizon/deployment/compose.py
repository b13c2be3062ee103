"""A Compose file: one container a service, each with only its own bundle."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gridhorizon.deployment.addressing import Port
from gridhorizon.deployment.folder import File
from gridhorizon.deployment.scada_sources import CONTAINER_SCANS
from gridhorizon.deployment.services import CONTAINER_BUNDLE, CONTAINER_DATA, CONTAINER_USER, Role, Service
from gridhorizon.deployment.yaml_text import yaml_text


def compose_files(services: Sequence[Service], image: str) -> dict[str, File]:
    document = {
        "services": {service.name: _container(service, image) for service in services},
        "volumes": {f"{service.name}-data": {} for service in services if service.role is Role.AREA},
    }
    return {"docker-compose.yml": File(yaml_text(document))}


def hand_over_secrets(root: Path, services: Sequence[Service]) -> None:
    """A container runs as the owner of its secret key, and that must not be root."""
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        for service in services:
            if service.secret_path and service.secret_path in service.files:
                os.chown(root / service.folder / service.secret_path, CONTAINER_USER, -1)


def _user() -> int:
    return (os.geteuid() if hasattr(os, "geteuid") else 0) or CONTAINER_USER


def _container(service: Service, image: str) -> dict[str, Any]:
    container: dict[str, Any] = {
        "image": image,
        "command": service.arguments(CONTAINER_BUNDLE, CONTAINER_DATA),
        "user": f"${{GRIDHORIZON_UID:-{_user()}}}:{CONTAINER_USER}",
        # Under SELinux, a container reads no folder of the host until `z` has labelled it.
        "volumes": [f"./{service.folder}:{CONTAINER_BUNDLE}:ro,z"],
        "healthcheck": {"test": ["CMD", "python", "-IS", "/usr/local/bin/probe.py", _probed(service)]},
        "restart": "unless-stopped",
        "read_only": True,
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
    }
    if service.role is Role.AREA:
        container["volumes"].append(f"{service.name}-data:{CONTAINER_DATA}")
    if service.scans:
        source = str(service.scans).replace("$", "$$")
        container["volumes"].append(
            {"type": "bind", "source": source, "target": CONTAINER_SCANS, "read_only": True}
        )
    if ports := [_published(port) for port in service.ports if port.host_ip is not None]:
        container["ports"] = ports
    if service.alias:
        container["networks"] = {"default": {"aliases": [service.alias]}}
    return container


def _probed(service: Service) -> str:
    if service.role is Role.AREA:
        return f"http://127.0.0.1:{service.port('http')}/readyz"
    return f"tcp://127.0.0.1:{service.ports[0].number}"


def _published(port: Port) -> str:
    host = f"[{port.host_ip}]:" if ":" in str(port.host_ip) else f"{port.host_ip}:" if port.host_ip else ""
    return f"{host}{port.number}:{port.number}" + ("/udp" if port.protocol == "udp" else "")
