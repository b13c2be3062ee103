"""Keys and other people's files outlive a second `deploy`."""

import shutil

import pytest

from coordinator_free_net.keys import area_keys, ensure_key_pair, read_key
from rigs.commands import gridhorizon
from tests.gridhorizon.deployment.systems import contents, deployed, varied
from user_files.errors import InputError

SYSTEM = varied()


def only_keys(files):
    return {path: text for path, text in files.items() if "/keys/" in path}


def test_a_change_reaches_the_bundles_and_keeps_the_keys(tmp_path):
    before = contents(deployed(SYSTEM, tmp_path))
    assert contents(deployed(SYSTEM, tmp_path)) == before
    (tmp_path / "notes.txt").write_text("mine")
    after = contents(deployed(varied(rate=60), tmp_path, "systemd"))
    assert "rate = 60" in after["area-a1/system.toml"]
    assert only_keys(after) == only_keys(before)
    assert after["notes.txt"] == "mine"
    assert "docker-compose.yml" not in after


@pytest.mark.parametrize("name", ["docker-compose.yml", "viewer"])
def test_a_strangers_file_is_not_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=name):
        deployed(SYSTEM, tmp_path)
    assert contents(tmp_path) == {name: "mine"}


def test_an_edited_file_is_not_overwritten(tmp_path):
    with (deployed(SYSTEM, tmp_path) / "area-a4/system.toml").open("a") as file:
        file.write("# mine\n")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="was changed after"):
        deployed(varied(rate=60), tmp_path)
    assert contents(tmp_path) == before


def test_removing_a_pair_replaces_it_everywhere_and_removing_a_secret_does_not(tmp_path):
    folder = deployed(SYSTEM, tmp_path) / "area-a1/keys"
    old = read_key(folder / "A1.key")
    (folder / "A1.key_secret").unlink()
    assert read_key(deployed(SYSTEM, tmp_path) / "area-a2/keys/A1.key") == old
    (folder / "A1.key").unlink()
    deployed(SYSTEM, tmp_path)
    assert read_key(tmp_path / "area-a2/keys/A1.key") == area_keys(folder, "A1", []).public != old
    assert not any(old.decode() in text for text in contents(tmp_path).values())


def test_a_viewer_is_admitted_and_revoked(tmp_path):
    root = deployed(SYSTEM, tmp_path / "out")
    _, public = ensure_key_pair(tmp_path, "historian")
    shutil.copy(public, root / "viewer/keys/viewers")
    assert read_key(public) in area_keys(deployed(SYSTEM, root) / "area-a3/keys", "A3", []).viewers
    (root / "viewer/keys/viewers/historian.key").unlink()
    assert read_key(public) not in area_keys(deployed(SYSTEM, root) / "area-a3/keys", "A3", []).viewers


def test_owners_may_make_their_own_keys(tmp_path):
    keys, root = tmp_path / "keys", tmp_path / "out"
    made = gridhorizon("keys", "ieee14", "-o", keys, "--area", "A2").stdout.split()
    assert made == [str(keys / "A2.key_secret"), str(keys / "A2.key")]
    (keys / "A2.key_secret").unlink()
    with pytest.raises(InputError, match=r"A1\.key: there is no such key"):
        deployed(SYSTEM, root, keys=keys)
    assert len(gridhorizon("keys", "ieee14", "-o", keys).stdout.split()) == 8

    said = gridhorizon("deploy", "ieee14", "--format", "kubernetes", "--keys", keys, "-o", root).stdout
    assert "must add the secret key area-a2/keys/A2.key_secret" in said
    assert "SIMULATED" in said
    assert root.stat().st_mode & 0o777 == 0o700
    assert area_keys(root / "area-a1/keys", "A1", ["A2"]) == area_keys(keys, "A1", ["A2"])

    before = contents(root)
    for path in keys.glob("A1.*"):
        path.unlink()
    ensure_key_pair(keys, "A1")
    with pytest.raises(InputError, match="never overwritten"):
        deployed(SYSTEM, root, "kubernetes", keys=keys)
    assert contents(root) == before
