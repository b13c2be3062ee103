from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from pmu_stream.simulation import simulate
from pmu_stream.synthetic.scenarios import SCENARIOS
from tests.pmu_stream.recordings.written import START, bundled, read_rows, rows_of, simulated
from topology.channels import channel_bases
from user_files.errors import InputError

SYSTEMS = ["ieee14", "ieee14-minimal", "ieee118", "ieee118-minimal"]


def judge(folder, system, change, units="pu"):
    """The warnings for a recording whose phasors went through `change`."""
    samples = [replace(sample, phasors=change(sample.phasors)) for sample in simulated(system, 20)]
    return read_rows(folder, system, rows_of(system, samples), units)[1]


def named(system, *starts):
    return np.array([f"{channel.name} ".startswith(starts) for channel in system.channels])


@pytest.mark.parametrize(
    ("volts", "amperes", "units", "message"),
    [
        (1, 1, "pu", "look like volts, not per unit. Add --units si"),
        (1e-3, 1e-3, "pu", "look like kV, not per unit"),
        (None, 1, "pu", "look like amperes"),
        (None, None, "si", "look like per unit.*Leave out --units si"),
        (3**0.5, 1, "si", "look like volts line to line"),
        (1e-3, 1, "si", "look like kV"),
    ],
)
def test_wrong_units_are_named(tmp_path, volts, amperes, units, message):
    system = bundled("ieee118")
    bases = channel_bases(system.grid, system.channels)
    scale = np.where(
        named(system, "V"), *(1 if factor is None else factor * bases for factor in (volts, amperes))
    )
    with pytest.raises(InputError, match=message):
        judge(tmp_path, system, lambda z: z * scale, units)


def test_volts_are_named_where_the_case_has_no_base(tmp_path):
    with pytest.raises(InputError, match="look like volts"):
        judge(tmp_path, bundled("ieee14"), lambda z: z * 76_000)


def test_one_column_in_other_units_is_a_warning(tmp_path):
    system = bundled("ieee14")
    warnings = judge(tmp_path, system, lambda z: np.where(named(system, "I2-3 "), 418 * z, z))
    assert "I2-3 cannot be per unit" in warnings[0]


@pytest.mark.parametrize("name", SYSTEMS)
def test_radians_and_the_opposite_convention_for_currents_are_refused(tmp_path, name):
    system = bundled(name)
    with pytest.raises(InputError, match="fit the network as radians"):
        judge(tmp_path, system, lambda z: abs(z) * np.exp(1j * np.radians(np.angle(z))))
    with pytest.raises(InputError, match="all of them are reversed"):
        judge(tmp_path, system, lambda z: np.where(named(system, "I"), -z, z))
    with pytest.raises(InputError, match="opposite sign"):
        judge(tmp_path, system, np.conj)


def test_a_reversed_current_that_the_far_end_contradicts_is_refused(tmp_path):
    system = bundled("ieee14")
    with pytest.raises(InputError, match="reversed current in I4-2:"):
        judge(tmp_path, system, lambda z: np.where(named(system, "I4-2 "), -z, z))


@pytest.mark.parametrize(("reversed_", "names"), [("I2-1 ", "I2-1"), ("I4-", "I4-2, I4-3, I4-5, I4-7, I4-9")])
def test_a_critical_current_or_a_whole_pmu_reversed_is_a_warning(tmp_path, reversed_, names):
    system = bundled("ieee14")
    [warning] = judge(tmp_path, system, lambda z: np.where(named(system, reversed_), -z, z))
    assert f"probably a reversed current in {names}:" in warning


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("frames", [1, 4, 31])
def test_no_alarm_on_any_scenario(tmp_path, name, frames):
    system = bundled(name)
    for seed, scenario in enumerate(SCENARIOS):
        samples = simulated(system, 45 + frames, scenario, seed)[45:]
        assert read_rows(tmp_path, system, rows_of(system, samples))[1] == []


@pytest.mark.parametrize("name", SYSTEMS[:2])
def test_no_alarm_on_an_open_line_or_a_channel_that_reads_high(tmp_path, name):
    system = bundled(name)
    faults = [("trip", line) for line, _ in system.grid.end_names]
    faults += [("corrupt", channel.name) for channel in system.channels]
    for seed, (fault, subject) in enumerate(faults):
        simulator = simulate(system, "off-nominal", seed=seed, start=START, noise="heavy")
        with suppress(InputError):  # the one radial line stays closed
            getattr(simulator, fault)(subject)
        rows = rows_of(system, [sample for sample, _ in islice(simulator, 20)])
        assert read_rows(tmp_path, system, rows)[1] == [], subject


def test_no_alarm_on_a_current_that_swings_through_the_opposite_of_the_case(tmp_path):
    system = bundled("ieee14")
    factors = iter(np.linspace(-3, 1, 20))
    assert judge(tmp_path, system, lambda z: np.where(named(system, "I2-1 "), next(factors) * z, z)) == []
