import contextlib
import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator_free_net.messages import MessageError, decode, encode
from tests.coordinator_free_net.samples import boundary, estimate, status

EMPTY = boundary(vectors=np.empty((0, 0)), matrices=np.empty((0, 0, 0)), notes=np.empty(0))


def rewritten(message, **changes):
    return msgpack.packb(msgpack.unpackb(encode(message)) | changes)


def with_matrix(matrix):
    return boundary(vectors=np.zeros((1, len(matrix))), matrices=np.array([matrix], float))


@pytest.mark.parametrize(
    "message",
    [boundary(), boundary(size=1), boundary(size=60), EMPTY, estimate(), status(), status(frame_time=1.5)],
)
def test_a_message_comes_back_exactly(message):
    np.testing.assert_equal(vars(decode(encode(message))), vars(message))


def test_islands_come_back_and_each_must_be_listed():
    sent = estimate(island_hertz=(60.1, np.nan), island=np.array([0, 1, 0]))
    np.testing.assert_equal(vars(decode(encode(sent))), vars(sent))
    with pytest.raises(MessageError, match="not listed"):
        decode(rewritten(sent, island_hertz=[60.1]))


def test_numpy_scalars_are_sent_as_numbers():
    sent = status(frames=np.int64(3), source_connected=np.True_, latency_ms=np.float32(0.5))
    assert decode(encode(sent)) == status(frames=3, latency_ms=0.5)


def test_version_1_as_documented_is_read_and_written():
    fields = {
        "version": 1,
        "kind": "boundary",
        "sender": "A1",
        "receiver": "A2",
        "frame": 53016768000,
        "method": "mpmhe",
        "rate": 30,
        "boundary": "abc",
        "blocks": 1,
        "size": 3,
        "vectors": struct.pack("<3d", 1, 2, 3),
        "matrices": struct.pack("<6d", 10, 1, 2, 20, 3, 30),
        "notes": b"",
    }
    message = decode(msgpack.packb(fields | {"added_later": 1}))
    assert message.vectors.tolist() == [[1, 2, 3]]
    assert message.matrices.tolist() == [[[10, 1, 2], [1, 20, 3], [2, 3, 30]]]
    assert msgpack.unpackb(encode(message)) == fields


@pytest.mark.parametrize(
    ("raw", "reason"),
    [
        (b"", "malformed"),
        (encode(boundary())[:-1], "malformed"),
        (encode(boundary()) + b"\0", "malformed"),
        (b"\x91" * 5000, "malformed"),
        (b"\0" * (4 * 2**20 + 1), "oversized"),
        (rewritten(boundary(), version=2), "version"),
        (rewritten(boundary(), version=True), "malformed"),
        (rewritten(boundary(), kind="measurement"), "malformed"),
        (rewritten(boundary(), frame="7"), "malformed"),
        (rewritten(boundary(), frame=2**64 - 1), "malformed"),
        (rewritten(boundary(), size=10**6), "malformed"),
        (rewritten(boundary(), size=5), "shape"),
        (rewritten(boundary(), notes=b"123"), "shape"),
        (encode(boundary(notes=np.array([np.nan]))), "non_finite"),
        (encode(boundary(notes=np.array([1e30]))), "magnitude"),
        (encode(with_matrix([[np.inf]])), "non_finite"),
        (encode(with_matrix([[1, 2], [2, 1]])), "indefinite"),
        (encode(with_matrix([[1e-6, 0], [0, -1e-9]])), "indefinite"),
        (encode(estimate(vm_pu=np.ones(2))), "shape"),
        (encode(estimate(vm_std=-np.ones(3))), "magnitude"),
        (encode(estimate(quality=np.full(3, 5))), "magnitude"),
        (encode(estimate(time=1e300)), "malformed"),
        (encode(status(latency_ms=np.nan)), "non_finite"),
        (encode(status(neighbours={"A2": "<b>"})), "malformed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_refused_with_its_reason(raw, reason):
    with pytest.raises(MessageError) as caught:
        decode(raw)
    assert caught.value.reason == reason


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (with_matrix([[2, 1], [0, 2]]), "asymmetric"),
        (with_matrix([[2, 1], [np.nan, 2]]), "non_finite"),
        (boundary(vectors=np.zeros((2, 3))), "shape"),
        (with_matrix(np.eye(1100)), "oversized"),
    ],
)
def test_what_the_format_cannot_hold_is_refused_when_sent(message, reason):
    with pytest.raises(MessageError) as caught:
        encode(message)
    assert caught.value.reason == reason


@given(st.integers(0, 2**32), st.integers(2, 40), st.integers(-8, 14))
def test_singular_matrices_pass_at_any_scale_and_indefinite_ones_do_not(seed, size, exponent):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    eigenvalues = 10.0 ** (exponent - rng.uniform(0, 12, size)) * rng.integers(0, 2, size)
    eigenvalues[0] = 10.0**exponent
    matrix = (axes * eigenvalues) @ axes.T
    assert np.abs(decode(encode(with_matrix(matrix))).matrices[0] - matrix).max() <= 1e-15 * eigenvalues[0]

    eigenvalues[1] = -1e-5 * eigenvalues[0]
    with pytest.raises(MessageError, match="semidefinite"):
        decode(encode(with_matrix((axes * eigenvalues) @ axes.T)))


@settings(max_examples=300)
@given(st.sampled_from([boundary(), estimate(), status()]), st.data())
def test_damage_raises_nothing_but_message_error(message, data):
    raw = bytearray(encode(message))
    for place, byte in data.draw(st.lists(st.tuples(st.integers(0, len(raw) - 1), st.integers(0, 255)))):
        raw[place] = byte
    with contextlib.suppress(MessageError):
        again = decode(bytes(raw))
        np.testing.assert_equal(vars(decode(encode(again))), vars(again))
