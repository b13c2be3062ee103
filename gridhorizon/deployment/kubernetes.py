"""Kubernetes manifests: for each service its bundle, a one-pod StatefulSet and a Service."""

import base64
import hashlib
import math
from collections.abc import Sequence
from typing import Any

from gridhorizon.deployment.folder import File
from gridhorizon.deployment.scada_sources import CONTAINER_SCANS
from gridhorizon.deployment.services import CONTAINER_BUNDLE, CONTAINER_DATA, CONTAINER_USER, Role, Service
from gridhorizon.deployment.yaml_text import yaml_text
from user_files.errors import InputError

_MAX_CONFIG_BYTES = 2**20
_BUSES_PER_GIB = 5000
_SECRET_ITEM = "secret-key"

Manifest = dict[str, Any]


def kubernetes_files(services: Sequence[Service], image: str) -> dict[str, File]:
    """Secrets get files of their own, so that the rest can be kept under version control."""
    files = {}
    for service in services:
        files[f"{service.name}.yaml"] = File(
            yaml_text(_config_map(service), _stateful_set(service, image), _service(service))
        )
        if service.secret_path and service.secret_path in service.files:
            key = base64.b64encode(service.files[service.secret_path].text.encode()).decode()
            secret = _object("v1", "Secret", service, type="Opaque", data={_SECRET_ITEM: key})
            files[f"{service.name}.secret.yaml"] = File(yaml_text(secret), is_secret=True)
    return files


def _labels(service: Service) -> dict[str, str]:
    return {"app.kubernetes.io/name": "gridhorizon", "app.kubernetes.io/component": service.name}


def _object(version: str, kind: str, service: Service, **body: Any) -> Manifest:
    metadata = {"name": service.name, "labels": _labels(service)}
    return {"apiVersion": version, "kind": kind, "metadata": metadata, **body}


def _items(service: Service) -> dict[str, str]:
    """The bundle's open files by ConfigMap key, which cannot hold a slash or every area's name."""
    paths = [path for path, file in service.files.items() if not file.is_secret]
    return {f"key-{k}" if "/" in path else path: path for k, path in enumerate(paths)}


def _config_map(service: Service) -> Manifest:
    # YAML's block style has no tabs, and MATPOWER takes spaces as well.
    data = {key: service.files[path].text.replace("\t", " ") for key, path in _items(service).items()}
    if sum(len(text.encode()) for text in data.values()) > _MAX_CONFIG_BYTES:
        cause = f"the bundle of {service.name} is larger than the 1 MiB that a ConfigMap holds"
        raise InputError("--format kubernetes", cause, "Use --format compose or systemd for this grid.")
    return _object("v1", "ConfigMap", service, data=data)


def _service(service: Service) -> Manifest:
    ports = [{"name": p.name, "port": p.number, "protocol": p.protocol.upper()} for p in service.ports]
    # Neighbours and viewers must reach an area that is not ready, if only to learn why.
    spec = {"selector": _labels(service), "ports": ports, "publishNotReadyAddresses": True}
    return _object("v1", "Service", service, spec=spec)


def _stateful_set(service: Service, image: str) -> Manifest:
    sources: list[Manifest] = [
        {
            "configMap": {
                "name": service.name,
                "items": [{"key": k, "path": p} for k, p in _items(service).items()],
            }
        }
    ]
    if secret := service.secret_path:
        sources.append({"secret": {"name": service.name, "items": [{"key": _SECRET_ITEM, "path": secret}]}})
    digest = hashlib.sha256("".join(f.digest for f in service.files.values() if not f.is_secret).encode())
    volumes: list[Manifest] = [{"name": "bundle", "projected": {"defaultMode": 0o440, "sources": sources}}]
    if service.scans:  # the claim is the user's to make, on storage that the EMS writes to
        claimed = {"claimName": f"{service.name}-scans", "readOnly": True}
        volumes.append({"name": "scans", "persistentVolumeClaim": claimed})
    pod = {
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {
            "runAsNonRoot": True,
            **dict.fromkeys(("runAsUser", "runAsGroup", "fsGroup"), CONTAINER_USER),
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [_container(service, image)],
        "volumes": volumes,
    }
    # The annotation restarts the pod when its bundle changes.
    metadata = {"labels": _labels(service), "annotations": {"gridhorizon/bundle": digest.hexdigest()[:16]}}
    spec = {
        "serviceName": service.name,
        "replicas": 1,
        "podManagementPolicy": "Parallel",  # or an update would wait for an unready pod
        "selector": {"matchLabels": _labels(service)},
        "template": {"metadata": metadata, "spec": pod},
    }
    if service.role is Role.AREA:
        claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "5Gi"}}}
        spec["volumeClaimTemplates"] = [{"metadata": {"name": "data"}, "spec": claim}]
    return _object("apps/v1", "StatefulSet", service, spec=spec)


def _container(service: Service, image: str) -> Manifest:
    mounts = [{"name": "bundle", "mountPath": CONTAINER_BUNDLE, "readOnly": True}]
    if service.scans:
        mounts.append({"name": "scans", "mountPath": CONTAINER_SCANS, "readOnly": True})
    alive: Manifest = {"tcpSocket": {"port": service.ports[0].number}}
    ready = alive
    if service.role is Role.AREA:
        mounts.append({"name": "data", "mountPath": CONTAINER_DATA})
        alive, ready = (
            {"httpGet": {"path": p, "port": service.port("http")}} for p in ("/healthz", "/readyz")
        )
    memory_gib = 1 + math.ceil(service.bus_count / _BUSES_PER_GIB)
    return {
        "name": "gridhorizon",
        "image": image,
        "args": service.arguments(CONTAINER_BUNDLE, CONTAINER_DATA),
        "ports": [
            {"name": p.name, "containerPort": p.number, "protocol": p.protocol.upper()} for p in service.ports
        ],
        "startupProbe": {**alive, "periodSeconds": 1, "failureThreshold": 60},
        "livenessProbe": {**alive, "periodSeconds": 10, "timeoutSeconds": 3},
        "readinessProbe": {**ready, "periodSeconds": 5, "timeoutSeconds": 3},
        # No CPU limit: throttling would cost deadlines.
        "resources": {
            "requests": {"cpu": "250m", "memory": "192Mi"},
            "limits": {"memory": f"{memory_gib}Gi"},
        },
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": mounts,
    }
