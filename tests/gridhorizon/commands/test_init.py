import csv
import json
import tomllib

import pytest

from rigs.case_mutations import IEEE14
from rigs.commands import gridhorizon
from rigs.raw_cases import raw_text


def test_a_raw_case_goes_through_init_check_simulate_and_estimate(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "my grid.raw").write_text(raw_text(35))
    (tmp_path / "pmus.csv").write_text("bus\n40\n")
    gridhorizon("init", "my grid.raw", "--areas", 2, "--pmus", "pmus.csv", "-o", "out/s.toml", cwd=tmp_path)
    written = tomllib.loads((tmp_path / "out/s.toml").read_text())
    assert (written["case"], written["frequency"], written["pmu"][0]) == ("../my grid.raw", 50, {"bus": 40})
    assert written["method"] == "hybrid"
    assert json.loads(gridhorizon("check", "out/s.toml", "--json", cwd=tmp_path).stdout)["observable"]
    gridhorizon("simulate", "out/s.toml", "--scenario", "field", "--frames", 9, "-o", "r.csv", cwd=tmp_path)
    estimates = gridhorizon("estimate", "out/s.toml", "r.csv", "-o", "-", cwd=tmp_path).stdout
    assert [row["quality"] for row in csv.DictReader(estimates.splitlines())][-18:] == ["ok"] * 3 * 6


@pytest.mark.parametrize(("areas", "said"), [("0", "--areas"), ("15", "14 buses")])
def test_a_failure_keeps_the_old_file(tmp_path, areas, said):
    (tmp_path / "s.toml").write_text("old")
    assert said in gridhorizon("init", IEEE14, "--areas", areas, "-o", tmp_path / "s.toml", status=2).stderr
    assert (tmp_path / "s.toml").read_text() == "old"


def test_a_file_that_is_replaced_is_kept_under_a_free_number(tmp_path):
    (tmp_path / "s.toml").write_text("edited by hand")
    (tmp_path / "s.toml.1").write_text("older")
    for says_so in (True, False):  # the second time, nothing is lost
        said = gridhorizon("init", IEEE14, "--areas", 1, "-o", "s.toml", cwd=tmp_path).stderr
        assert ("is kept as s.toml." in said) == says_so
    copies = {path.name: path.read_text() for path in tmp_path.glob("s.toml.*")}
    assert copies == {"s.toml.1": "older", "s.toml.2": "edited by hand"}


def test_added_pmus_are_marked_and_no_new_pmus_leaves_them_out(tmp_path):
    def init(*options, status=0):
        said = gridhorizon("init", IEEE14, "--areas", 2, *options, cwd=tmp_path, status=status)
        return tomllib.loads(said.stdout).get("pmu"), said.stderr

    (tmp_path / "pmus.csv").write_text("bus\n2\n")
    assert "--no-new-pmus" in init("--pmus", "pmus.csv", "-o", "more.toml")[1]
    own, *added = tomllib.loads((tmp_path / "more.toml").read_text())["pmu"]
    assert own == {"bus": 2} and {pmu["proposed"] for pmu in added} == {True}
    assert "only proposed" in gridhorizon("check", tmp_path / "more.toml").stdout
    for given in ("pmus.csv", "more.toml"):
        pmus, said = init("--pmus", given, "--no-new-pmus")
        assert pmus == [own]
        assert "measure 5 buses; `hybrid` infers the other 9" in said
    assert "--pmus FILE" in init("--no-new-pmus", status=2)[1]
