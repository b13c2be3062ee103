"""Areas whose host names mean IPv6 alone, or loopback, in a namespace with a hosts file of its own."""

import json

import pytest

from benchmarks.network.namespaces import Network, missing_privilege
from rigs.commands import GRIDHORIZON, wait_until
from tests.gridhorizon.deployment.systems import varied
from topology.system_file.writing import system_toml


def test_an_ipv6_only_name_connects_and_a_name_for_loopback_is_warned_of(tmp_path):
    if reason := missing_privilege():
        pytest.skip(reason)
    named = [{"publish": "tcp://six:5601", "http": "six:9100"}, {"publish": "tcp://own:5602"}]
    system = varied(areas=named)
    case, path = str(system.path.with_name(system.spec.case)), tmp_path / "system.toml"
    path.write_text(system_toml(system.spec.model_copy(update={"case": case})))
    with Network(["host"], tmp_path) as network:
        host = network.hosts["host"]
        host.shell("ip address add fd00::6/64 dev lo nodad")
        with (tmp_path / "hosts").open("a") as hosts:
            hosts.write("fd00::6 six\n127.0.1.1 own\n")
        for name in ("A1", "A2"):
            host.start(*GRIDHORIZON, "area", path, "--area", name, "--insecure", log=tmp_path / f"{name}.log")

        def both_answer():
            status = json.loads(host.run(*GRIDHORIZON, "status", path, "--json", "--wait", 3).stdout)
            return all("frames" in status["areas"][name] for name in ("A1", "A2"))

        wait_until(both_answer, "both areas' status")
    assert "Here own means 127.0.1.1" in (tmp_path / "A2.log").read_text()
    assert "listening_on_loopback" not in (tmp_path / "A1.log").read_text()
