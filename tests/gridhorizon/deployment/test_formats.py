"""The generated files, against the schemas and checkers of the programs that read them."""

import base64
import re
import shlex
import shutil
import subprocess
import sys

import kubernetes_validate
import pytest
from ruamel.yaml import YAML
from yaml import safe_load, safe_load_all

from coordinator_free_net.keys import SECRET_FILE_VARIABLE, area_keys
from gridhorizon.deployment.addressing import service_name
from tests.gridhorizon.deployment.systems import AWKWARD_NAMES, contents, deployed, on_own_hosts, varied
from topology.loading import load_system
from user_files.errors import InputError

AWKWARD = varied(areas=[{"name": name} for name in AWKWARD_NAMES])
SPREAD = on_own_hosts(
    source=["tcp://pdc0.example:4712/7", "udp://192.0.2.1:4713?spontaneous"],
    http="127.0.0.1:9200",
    stream="tcp://0.0.0.0:4800/9",
)
both_systems = pytest.mark.parametrize("system", [AWKWARD, SPREAD], ids=["awkward names", "own hosts"])


def area_of(arguments):
    return arguments[arguments.index("--area") + 1]


def test_compose_files_fit_the_compose_specification(tmp_path, pytestconfig):
    files = [
        deployed(system, tmp_path / str(k)) / "docker-compose.yml"
        for k, system in enumerate([AWKWARD, SPREAD])
    ]
    checker = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    done = subprocess.run(
        [*checker, *files, pytestconfig.rootpath / "docker-compose.yml"], capture_output=True
    )
    assert done.returncode == 0, done.stdout


def test_names_stay_text_in_both_versions_of_yaml(tmp_path):
    text = (deployed(AWKWARD, tmp_path) / "docker-compose.yml").read_text()
    for document in (safe_load(text), YAML(typ="safe", pure=True).load(text)):
        services = document["services"]
        assert [area_of(services[service_name(name)]["command"]) for name in AWKWARD_NAMES] == [
            *AWKWARD_NAMES
        ]


def test_containers_keep_the_given_addresses_and_offer_their_ports(tmp_path):
    services = safe_load((deployed(SPREAD, tmp_path) / "docker-compose.yml").read_text())["services"]
    assert "replayer" not in services
    assert services["dashboard"]["ports"] == ["127.0.0.1:8080:8080"]
    ports = ["5601:5601", "127.0.0.1:9200:9200", "4800:4800", "192.0.2.1:4713:4713/udp"]
    assert services["area-a1"]["ports"] == ports
    own = load_system(tmp_path / "area-a1/system.toml")
    assert own.addresses("A1").listen == "tcp://0.0.0.0:5601"
    assert own.addresses("A1").sources == ("tcp://pdc0.example:4712/7", "udp://0.0.0.0:4713?spontaneous")
    assert own.addresses("A2").publish == "tcp://a1.example:5601"
    assert "pdc0" not in "".join(contents(tmp_path / "area-a2").values())


def test_datagrams_still_find_their_receivers(tmp_path):
    source, stream = "tcp://pdc0.example:4712?udp_port=4714", "udp://historian.example:4800/9?spontaneous"
    root = deployed(on_own_hosts(source=source, stream=stream), tmp_path)
    own = load_system(root / "area-a1/system.toml").addresses("A1")
    assert (own.sources, own.stream) == ((source,), stream)
    container = safe_load((root / "docker-compose.yml").read_text())["services"]["area-a1"]
    assert container["ports"] == ["5601:5601", "4714:4714/udp"]
    assert container["volumes"][0] == "./area-a1:/srv/bundle:ro,z"


def test_the_manuals_service_for_other_sites_selects_the_areas_pod_and_mesh_port(tmp_path, pytestconfig):
    (text,) = re.findall(
        r"```yaml\n(.*?)```", (pytestconfig.rootpath / "docs/deployment.md").read_text(), re.S
    )
    outer = safe_load(text)
    kubernetes_validate.validate(outer, kubernetes_validate.latest_version(), strict=True)
    *_, inner = safe_load_all((deployed(SPREAD, tmp_path, "kubernetes") / "area-a1.yaml").read_text())
    assert outer["spec"]["selector"] == inner["spec"]["selector"]
    assert outer["spec"]["ports"] == inner["spec"]["ports"][:1]


@both_systems
def test_kubernetes_manifests_are_valid_and_mount_the_bundles(system, tmp_path):
    root = deployed(system, tmp_path / "out", "kubernetes")
    objects = {
        (each["kind"], each["metadata"]["name"]): each
        for path in root.glob("*.yaml")
        for each in safe_load_all(path.read_text())
    }
    for each in objects.values():
        if each["metadata"]["name"] in (service_name(system.area_names[0]), "replayer"):
            kubernetes_validate.validate(each, kubernetes_validate.latest_version(), strict=True)
    for name in system.area_names:
        service = service_name(name)
        pod = objects["StatefulSet", service]["spec"]["template"]["spec"]
        public, secret = pod["volumes"][0]["projected"]["sources"]
        mounted = {
            i["path"]: objects["ConfigMap", service]["data"][i["key"]] for i in public["configMap"]["items"]
        }
        for item in secret["secret"]["items"]:
            mounted[item["path"]] = base64.b64decode(objects["Secret", service]["data"][item["key"]]).decode()
        assert mounted == {path: text.replace("\t", " ") for path, text in contents(root / service).items()}
        assert (root / f"{service}.secret.yaml").stat().st_mode & 0o777 == 0o600
        assert "secret-key =" not in (root / f"{service}.yaml").read_text()
        (container,) = pod["containers"]
        assert area_of(container["args"]) == name
        http_port = int(load_system(root / service / "system.toml").addresses(name).http.split(":")[1])
        assert container["livenessProbe"]["httpGet"] == {"path": "/healthz", "port": http_port}
        assert container["readinessProbe"]["httpGet"] == {"path": "/readyz", "port": http_port}


@both_systems
def test_systemd_accepts_the_units_without_a_word(system, tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("needs systemd-analyze")
    units = list(deployed(system, tmp_path, "systemd").glob("*.service"))
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "gridhorizon" not in done.stdout + done.stderr


def test_a_unit_hands_its_area_the_secret_key(tmp_path, monkeypatch):
    name = "Zürich West"
    root = deployed(AWKWARD, tmp_path / "out", "systemd")
    lines = (root / f"gridhorizon-{service_name(name)}.service").read_text().splitlines()
    unit = dict(line.split("=", 1) for line in lines if "=" in line)
    assert area_of(shlex.split(unit["ExecStart"])) == name
    credential, path = unit["LoadCredential"].split(":", 1)
    assert unit["Environment"] == f"{SECRET_FILE_VARIABLE}=%d/{credential}"

    folder = root / service_name(name) / "keys"
    expected = area_keys(folder, name, [])
    (root / path.removeprefix("/etc/gridhorizon/")).rename(tmp_path / credential)
    monkeypatch.setenv(SECRET_FILE_VARIABLE, str(tmp_path / credential))
    assert area_keys(folder, name, []) == expected


def test_on_one_host_every_bundle_keeps_the_whole_files_ports(tmp_path):
    system = varied(base_port=20000)
    deployed(system, tmp_path, "systemd")
    for name in system.area_names:
        cut = load_system(tmp_path / service_name(name) / "system.toml")
        assert cut.addresses(name) == system.addresses(name)
        assert all(cut.addresses(n).publish == system.addresses(n).publish for n in cut.area_names)


@pytest.mark.parametrize(
    ("system", "options", "words"),
    [
        (on_own_hosts(source=None), {}, "some areas have a `source`, but not A1"),
        (on_own_hosts(source="tcp://localhost:4712"), {}, "the container itself"),
        (on_own_hosts(source="udp://239.0.0.1:4713?spontaneous"), {}, "multicast"),
        (on_own_hosts(source="tcp://pdc:1?udp_port=2&group=239.0.0.1"), {}, "multicast"),
        (on_own_hosts(stream="udp://127.0.0.1:4713?spontaneous"), {}, "the container itself"),
        (on_own_hosts(publish=None), {"platform": "systemd"}, "cannot reach A1"),
        (varied(), {"method": "wls"}, "centralized"),
        (varied(), {"method": "mine.py:Mine"}, "would not be there"),
        (varied(), {"image": "$(name)"}, "not an image's name"),
        (varied(pmu=[]), {}, "observ|determin"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_could_not_run_is_refused_before_anything_is_written(system, options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        deployed(system, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
