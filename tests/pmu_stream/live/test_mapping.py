import cmath
import math

import numpy as np
import pytest
from pydantic import ValidationError

from tests.pmu_stream import by_hand as hand
from tests.pmu_stream.by_hand import SEND_CFG2, SEND_CFG3, START, Pmu
from tests.pmu_stream.stream_rig import AMPERES, MAPPED, VOLTS, Device, Rig, ieee14_with
from topology.system_file.device_map import PhasorMap
from user_files.errors import InputError

PLAIN = '[[pmu]]\nbus = 2\nchannels = ["V2", "I2-1"]\n'
YARD = [
    Pmu("RELAY", 8, ("IX",), digitals=("CB1",)),
    Pmu("NORTH YARD", 9, ("IW", "VA", "VB", "VC"), digitals=tuple(f"CB{k}" for k in range(1, 18))),
]


def streaming(pmus, *frames):
    return Device({SEND_CFG2: hand.cfg2(pmus), SEND_CFG3: hand.cfg3(pmus), START: b"".join(frames)})


def turned(degrees):
    return cmath.rect(1, math.radians(degrees))


def yard(number, words, status=0):
    positive, negative, zero = 1.01 * turned(-5), 0.1 * turned(40), 0.05
    phases = [(positive * turned(-120 * k) + negative * turned(120 * k) + zero) * VOLTS for k in range(3)]
    own = hand.block([0.4 * AMPERES, *phases], words=words, hertz=59.5, status=status)
    return hand.data(number, hand.block([0.2j * AMPERES], words=[0]), own)


def test_phases_corrections_and_breakers():
    frames = yard(0, [0b101, 0]), yard(1, [0, 1]), yard(2, [1, 0], 0x2000), yard(3, [1, 0], 0x8000)
    with Rig(ieee14_with(MAPPED), [streaming(YARD, *frames)]) as rig:
        closed, opened, mistimed, invalid = rig.take(4)
    np.testing.assert_allclose(closed.phasors, [1.01 * turned(-5), -0.5 * turned(30), 0.2j], rtol=1e-6)
    assert closed.hertz.tolist() == [59.5]
    assert closed.breakers == {"2-1": True, "2-3": True, "2-4": True}
    assert opened.breakers == {"2-1": False, "2-3": False, "2-4": False}
    assert mistimed.breakers == {"2-1": True, "2-3": True, "2-4": False}
    assert invalid.breakers == {} and np.isnan(invalid.phasors).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("pmus", "keys", "message"),
    [
        ([Pmu("EAST", 7, ("V2", "I2-1"))], {}, r"no source has idcode 2.*'EAST' \(idcode 7\)"),
        ([Pmu("TWO", 2, ("VP", "IP"))], {}, "station 'TWO' has no phasor 'V2'. It offers 'VP', 'IP'"),
        ([Pmu("TWO", 2, ("V2", "I2-1"))], {"base_kv": None}, "no base kV. Set `base_kv`"),
        ([Pmu("TWO", 2, ("V2", "I2-1"), hertz=50)], {}, "set to 50 Hz"),
        ([Pmu("A", 2, ("V2",)), Pmu("B", 2, ("V2",))], {}, "'A', 'B' share idcode 2"),
    ],
)
def test_a_source_with_nothing_usable_is_bad_input(pmus, keys, message):
    frame = hand.data(0, *[hand.block([VOLTS] * len(pmu.phasors)) for pmu in pmus])
    with (
        Rig(ieee14_with(PLAIN, **keys), [streaming(pmus, frame)]) as rig,
        pytest.raises(InputError, match=message),
    ):
        rig.take(1)


def test_a_lesser_mismatch_is_logged_and_the_rest_is_used():
    system = ieee14_with(PLAIN + 'map = { I2-1 = "VX" }\nbreakers = { 2-1 = "CB9" }\n[[pmu]]\nbus = 4')
    source = streaming(
        [Pmu("TWO", 2, ("V2", "VX"), digitals=("CB1",))], hand.data(0, hand.block([VOLTS] * 2, words=[1]))
    )
    with Rig(system, [source]) as rig:
        (sample,) = rig.take(1)
        kind, bit, absent = rig.logged("mapping_problem")
    assert sample.phasors[0] == pytest.approx(1) and np.isnan(sample.phasors[1:]).all()
    assert "'VX', a voltage" in kind and "It offers 'CB1'" in bit and "no source has idcode 4" in absent


def test_devices_with_one_name_are_told_apart_by_idcode():
    blocks = (
        f'[[pmu]]\nbus = {bus}\nstation = "PMU1"\nidcode = {idcode}\n'
        f'channels = ["V{bus}"]\nmap.V{bus} = "V"\n'
        for bus, idcode in ((2, 11), (4, 10))
    )
    pmus = [Pmu("PMU1", 10, ("V",)), Pmu("PMU1", 11, ("V",))]
    frame = hand.data(0, hand.block([0.9 * VOLTS]), hand.block([1.1 * VOLTS]))
    with Rig(ieee14_with("".join(blocks)), [streaming(pmus, frame)]) as rig:
        np.testing.assert_allclose(rig.take(1)[0].phasors, [1.1, 0.9], rtol=1e-6)


@pytest.mark.parametrize(
    ("factor", "hint"), [(3**0.5, "line-to-line"), (1e-3, "kilovolts"), (2.5, "base_kv")]
)
def test_an_implausible_voltage_keeps_its_pmu_out(factor, hint):
    frames = [hand.data(k, hand.block([factor * VOLTS, AMPERES])) for k in range(70)]
    with Rig(ieee14_with(PLAIN), [streaming([Pmu("TWO", 2, ("V2", "I2-1"))], *frames)]) as rig:
        assert np.isnan([sample.phasors for sample in rig.take(70)]).all()
        (problem,) = rig.logged("mapping_problem")
    assert f"V2 reads {factor:.3g} pu on a base of 138 kV" in problem and hint in problem


def test_a_fault_passes_once_the_voltage_has_been_plausible():
    frames = [hand.data(k, hand.block([pu * VOLTS, AMPERES], hertz=0)) for k, pu in enumerate([0, 1, 0.2])]
    with Rig(ieee14_with(PLAIN), [streaming([Pmu("TWO", 2, ("V2", "I2-1"))], *frames)]) as rig:
        samples = rig.take(3)
    np.testing.assert_allclose([sample.phasors[0] for sample in samples], [np.nan, 1, 0.2], rtol=1e-6)
    assert np.isnan(samples[1].hertz).all()


@pytest.mark.parametrize(
    "entry",
    [{"phasor": "V", "phases": ["A", "B", "C"]}, {"phases": ["A", "a", "C"]}, {"ratio": 0}, {"polarity": 2}],
)
def test_senseless_maps_are_refused(entry):
    with pytest.raises(ValidationError):
        PhasorMap.model_validate(entry)


@pytest.mark.parametrize(
    ("magnitudes", "passed"),
    [([1, 1, 1.73], [1, 1, 1.73]), ([1, 1, 0], [1, 1, 0]), ([1.73, 1.73, 1], [np.nan, np.nan, 1])],
    ids=["mis-scaled", "dead", "most are wrong"],
)
def test_a_method_that_corrects_channels_gets_a_wrong_voltage_among_sound_ones(magnitudes, passed):
    system = ieee14_with("".join(f'[[pmu]]\nbus = {bus}\nchannels = ["V{bus}"]\n' for bus in (1, 2, 3)))
    frames = [hand.data(k, *(hand.block([size * VOLTS]) for size in magnitudes)) for k in range(2)]
    device = streaming([Pmu("P", bus, (f"V{bus}",)) for bus in (1, 2, 3)], *frames)
    with Rig(system, [device], corrects_channels=True) as rig:
        np.testing.assert_allclose(rig.take(2)[1].phasors, passed, rtol=1e-6)
