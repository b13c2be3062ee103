"""The repository's Compose file, run without a container engine.

Each service's own command, environment, volumes and health check are read from the file and run in a
network and mount namespace of its own, where the other services' names resolve.
"""

import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from benchmarks.network.namespaces import Network, missing_privilege
from rigs.commands import GRIDHORIZON, wait_until
from tests.gridhorizon.deployment.systems import deployed
from topology.loading import load_system

ROOT = Path(__file__).parents[3]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
AREAS = [f"area-a{k}" for k in range(1, 7)]


def mount_volumes(host, service, volumes):
    host.shell("mount -t tmpfs tmpfs /srv")
    for entry in service["volumes"]:
        name, target, *flags = entry.split(":")
        (volumes / name).mkdir(exist_ok=True)
        host.shell(f"mkdir -p {target}")
        host.mount(volumes / name, target, read_only="ro" in flags)


def interpolated(text, variables):
    """As Compose does it: `$$` is a dollar, and `${NAME:-DEFAULT}` a variable."""
    pattern = r"\$\$|\$\{(\w+):-(\w+)\}"
    return re.sub(pattern, lambda found: variables.get(found[1], found[2]) if found[1] else "$", text)


def invocation(service, path, variables):
    """A service's whole command and its environment. The image's own entrypoint is `gridhorizon`."""
    environment = {name: interpolated(v, variables) for name, v in service.get("environment", {}).items()}
    entrypoint = [interpolated(word, variables) for word in service.get("entrypoint", ["gridhorizon"])]
    return [*entrypoint, *shlex.split(interpolated(service["command"], variables))], {
        "PATH": path,
        "PYTHONPATH": str(ROOT),  # this tree, whichever one is installed
        **environment,
    }


def start(host, service, log):
    command, environment = invocation(service, f"{Path(sys.executable).parent}:{os.environ['PATH']}", {})
    return host.start(*command, env=environment, log=log)


def is_healthy(host, service):
    installed = {"python": sys.executable, "/usr/local/bin/probe.py": ROOT / "deploy/probe.py"}
    return not host.run(
        *(installed.get(word, word) for word in service["healthcheck"]["test"][1:])
    ).returncode


def neighbour_ages(host):
    """Seconds since each area last heard each neighbour, from their metrics."""
    fetch = "import sys, urllib.request as r; [print(r.urlopen(url).read().decode()) for url in sys.argv[1:]]"
    urls = [f"http://{name}:9100/metrics" for name in AREAS]
    text = host.run(sys.executable, "-IS", "-c", fetch, *urls, env={"PATH": os.environ["PATH"]}).stdout
    found = re.findall(r'neighbour_age_seconds\{area="(.*)",neighbour="(.*)"\} (.*)', text)
    return {(area, neighbour): float(age_s) for area, neighbour, age_s in found}


def test_compose_up_needs_nothing_else(tmp_path):
    if reason := missing_privilege():
        pytest.skip(reason)
    lasting = {name: service for name, service in SERVICES.items() if name != "keys"}
    with Network(list(SERVICES), tmp_path) as network:
        hosts = network.hosts
        for name, service in SERVICES.items():
            mount_volumes(hosts[name], service, tmp_path)
        assert start(hosts["keys"], SERVICES["keys"], tmp_path / "keys.log").wait(60) == 0
        assert not is_healthy(hosts["area-a1"], SERVICES["area-a1"])
        running = {
            name: start(hosts[name], service, tmp_path / f"{name}.log") for name, service in lasting.items()
        }

        def still_running():
            for name, process in running.items():
                assert process.poll() is None, (tmp_path / f"{name}.log").read_text()
            return True

        for name, service in lasting.items():
            wait_until(
                lambda n=name, s=service: still_running() and is_healthy(hosts[n], s), f"{name} to be healthy"
            )

        # A busy machine makes messages late, so ask only that they arrive: nothing else lowers an age.
        unheard = {(a.name, b.neighbour): 0.0 for a in load_system("ieee118-field").areas for b in a.borders}

        def all_heard():
            for link, age_s in neighbour_ages(hosts["dashboard"]).items():
                if link in unheard and age_s >= unheard.pop(link):
                    unheard[link] = age_s
            return still_running() and not unheard

        wait_until(all_heard, "every area to hear its neighbours")
        status = hosts["dashboard"].run(
            *GRIDHORIZON, "status", "/srv/bundle/system.toml", "--json", "--wait", 30
        )
        areas = json.loads(status.stdout)["areas"].values()
        assert [(area["method"], area["frames"] > 0) for area in areas] == [("hybrid", True)] * 6
        page = (sys.executable, ROOT / "deploy/probe.py", "http://127.0.0.1:8080/")
        assert hosts["dashboard"].run(*page).returncode == 0
        for k, name in enumerate(AREAS, 1):
            assert (
                hosts[name].shell("find /srv -name '*.key_secret'") == f"/srv/bundle/keys/A{k}.key_secret\n"
            )
        for process in running.values():
            process.terminate()
        assert {name: process.wait(60) for name, process in running.items()} == dict.fromkeys(running, 0)

    rows = [
        row for name in AREAS for row in (tmp_path / f"{name}-data/estimates.csv").read_text().split()[1:]
    ]
    assert {int(row.split(",")[1]) for row in rows} == set(range(1, 119))


@pytest.mark.parametrize(
    "variables", [{}, {"METHOD": "mpmhe"}, {"METHOD": "pmhe"}, {"METHOD": "fused"}], ids=str
)
def test_the_generated_file_has_the_same_commands_and_checks(tmp_path, variables):
    method = variables.get("METHOD", "hybrid")
    folder = deployed(load_system("ieee118-field"), tmp_path / "site", method=method)
    generated = yaml.safe_load((folder / "docker-compose.yml").read_text())["services"]
    assert generated.keys() == SERVICES.keys() - {"keys"}
    (tmp_path / "gridhorizon").write_text('#!/bin/sh\necho "$@"')
    (tmp_path / "gridhorizon").chmod(0o755)

    def options(words):
        found = {part.strip() for part in re.split(" (?=--)", words)}
        return {part for part in found if not part.startswith(("--rotate-mb", "--keys", "--scenario"))}

    for name, service in generated.items():
        command, environment = invocation(SERVICES[name], f"{tmp_path}:{os.defpath}", variables)
        given = options(subprocess.check_output(command, env=environment, text=True))
        assert options(" ".join(service["command"])) == given
        if name in AREAS:
            assert f"--method {method}" in given
            assert ("--follow-frequency" in given) == method.endswith("pmhe")
            assert ("--calibration /srv/data/calibration" in given) == (method == "hybrid")
        assert service["healthcheck"] == SERVICES[name]["healthcheck"]
        assert service.get("ports") == SERVICES[name].get("ports")
        assert SERVICES[name]["depends_on"] == {"keys": {"condition": "service_completed_successfully"}}


def test_the_image_is_given_every_package_and_mount_point():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = [
        *project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"],
        project["project"]["readme"],
        "hatch_build.py",
    ]
    assert {f"!{name}" for name in needed} <= set((ROOT / ".dockerignore").read_text().split())
    made = set((ROOT / "deploy/Dockerfile").read_text().split())
    for entry in (entry for service in SERVICES.values() for entry in service["volumes"]):
        assert entry.split(":")[1].removeprefix("/srv/deployment/") in made
