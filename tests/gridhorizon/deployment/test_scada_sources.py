import kubernetes_validate
import pytest
from yaml import safe_load, safe_load_all

from scada_stream.live.source import area_source
from scada_stream.meters import meter_name
from tests.gridhorizon.deployment.systems import deployed, varied
from topology.loading import load_system
from user_files.errors import InputError


def with_scada(folder, host="ems.example"):
    (folder / "points.csv").write_text(
        "address,kind,element,sigma,unit,scale\n1,vm,1,0.003,,\n2,p,4-7,2,MW,0.1\n3,vm,14,0.003,,\n"
    )
    served = {"scada": f"iec104://{host}", "scada_points": str(folder / "points.csv")}
    owner = next(k for k, area in enumerate(load_system("ieee14").areas) if 4 in area.buses)
    return varied(areas=[{"scada": str(folder / "drop")} if k != owner else served for k in range(4)]), owner


def test_a_bundle_has_its_own_points_and_a_container_its_folder_read_only(tmp_path):
    system, owner = with_scada(tmp_path)
    root, name = deployed(system, tmp_path / "site", method="hybrid"), system.area_names[owner]
    bundle = load_system(root / f"area-{name.lower()}/system.toml")
    source = area_source(bundle, name, pytest.fail)
    ((address, point),) = source.points.items()
    assert (address, meter_name(bundle.grid, *point.meter[1:3])) == ((1, 2), "4-7")
    assert point.value(280) == pytest.approx((0.28, 0.02))
    assert load_system(root / "area-a1/system.toml").spec.area[0].scada == "/srv/scans"
    volumes = safe_load((root / "docker-compose.yml").read_text())["services"]["area-a1"]["volumes"]
    (mount,) = [volume for volume in volumes if "/srv/scans" in str(volume)]
    assert (mount["source"], mount["read_only"]) == (str(tmp_path / "drop"), True)


def test_a_pod_mounts_the_claim_that_the_manual_names(tmp_path):
    root = deployed(with_scada(tmp_path)[0], tmp_path / "site", "kubernetes", method="hybrid")
    texts = [path.read_text() for path in root.rglob("*.yaml") if "area-a1-scans" in path.read_text()]
    assert texts
    for document in safe_load_all(texts[0]):
        kubernetes_validate.validate(document, kubernetes_validate.utils.latest_version(), strict=True)


def test_a_server_on_loopback_is_refused_for_containers(tmp_path):
    with pytest.raises(InputError, match="the container itself"):
        deployed(with_scada(tmp_path, "localhost")[0], tmp_path / "site", method="hybrid")
