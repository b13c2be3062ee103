import shutil

import pytest
import zmq.auth

from coordinator_free_net.errors import MeshError
from coordinator_free_net.keys import area_keys, ensure_key_pair, read_key, viewer_keys


def test_keys_are_zeromq_certificates_both_ways(tmp_path):
    ensure_key_pair(tmp_path, "A1")
    theirs, _ = zmq.auth.create_certificates(tmp_path, "A2")
    keys = area_keys(tmp_path, "A1", ["A2"])
    assert zmq.auth.load_certificate(tmp_path / "A1.key_secret") == (keys.public, keys.secret)
    assert zmq.auth.load_certificate(tmp_path / "A1.key") == (keys.public, None)
    assert keys.areas == {"A2": zmq.auth.load_certificate(theirs)[0]}
    assert area_keys(tmp_path, "A2", []).public == keys.areas["A2"]
    assert keys.secret.decode() not in repr(keys)
    assert (tmp_path / "A1.key_secret").stat().st_mode & 0o777 == 0o600


def test_only_what_is_missing_is_made(tmp_path):
    secret, public = ensure_key_pair(tmp_path, "A1")
    key = read_key(public)
    assert ensure_key_pair(tmp_path, "A1") == []
    public.unlink()
    assert ensure_key_pair(tmp_path, "A1") == [public]
    secret.unlink()
    assert ensure_key_pair(tmp_path, "A1") == []
    assert read_key(public) == key


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_that_went_through_windows_is_the_same(tmp_path, encoding):
    _, public = ensure_key_pair(tmp_path, "A1")
    key = read_key(public)
    public.write_text(public.read_text(), encoding, newline="\r\n")
    assert read_key(public) == key


def test_faulty_keys_are_named(tmp_path):
    _, public = ensure_key_pair(tmp_path, "A1")
    with pytest.raises(MeshError, match=r"A2\.key: cannot read the public key"):
        area_keys(tmp_path, "A1", ["A2"])
    with pytest.raises(MeshError, match=r"viewer\.key_secret: cannot read the secret key"):
        viewer_keys(tmp_path, ["A1"])
    shutil.copy(public, tmp_path / "A2.key")
    with pytest.raises(MeshError, match=r"A2\.key: this is the same key as"):
        area_keys(tmp_path, "A1", ["A2"])
    shutil.copy(ensure_key_pair(tmp_path, "A3")[1], public)
    with pytest.raises(MeshError, match="does not belong"):
        ensure_key_pair(tmp_path, "A1")
    for damaged in ("short", "#" * 40, "~" * 40):
        public.write_text(f'curve\n    public-key = "{damaged}"\n')
        with pytest.raises(MeshError, match="no valid public-key"):
            read_key(public)
