"""The rows against the admittance matrix, and their derivatives against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import case14, ext2int, makeYbus

from area_agent.model import area_model
from rigs.field_trials import changed
from rigs.schedules import system_named
from state_estimators.hybrid.model.equations import Circuit, Equations
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.model.state import State, stepped
from topology.system_file.spec import PmuSpec

NUDGE = 1e-6


@pytest.fixture(params=["A1", "A2", "A3"])
def setting(request):
    """Every row of an area with feeders, taps and ties, at a random state, with random errors."""
    system = system_named("ieee14")
    metered = [PmuSpec(bus=2, channels=["V2", "I2-1", "I2-4", "I2:gen", "I2:load"]), *system.spec.pmu[1:]]
    system, random = changed(system, pmu=metered), np.random.default_rng(0)
    [area] = [area for area in system.areas if area.name == request.param]
    rows = Rows(area_model(system, area, feeders=True))
    state = stepped(rows.start(), 0.05 * random.normal(size=rows.variables))
    conducting = np.arange(rows.branches) != 1
    errors = np.r_[np.zeros(2 * rows.channels.stop), 0.05 * random.normal(size=3 * rows.branches)]
    return rows, Equations(rows, np.arange(rows.hard, rows.count)), state, errors, conducting


def differences(values_at, size):
    columns = [(values_at(nudge) - values_at(-nudge)) / (2 * NUDGE) for nudge in NUDGE * np.eye(size)]
    return np.array(columns).view(float).T


def test_derivatives_by_the_state(setting):
    rows, equations, state, errors, conducting = setting
    circuit = Circuit.of(rows, errors, conducting)

    def values_at(step):
        there = stepped(state, step)
        # A phasor row is solved in the frame that its bus had before the step.
        turn = np.exp(1j * np.angle(there.voltage / state.voltage))
        values = equations.values(there, circuit)
        values[: rows.balances.stop] *= turn[rows.frame[: rows.balances.stop]]
        return values

    found = equations.by_state(state, circuit).toarray()
    assert found == pytest.approx(differences(values_at, rows.variables), abs=1e-6)


def test_derivatives_by_the_fixed_errors(setting):
    rows, equations, state, errors, conducting = setting

    def values_at(change):
        values = equations.values(state, Circuit.of(rows, errors + change, conducting))
        values[rows.channels] *= 1 + change[: 2 * rows.channels.stop].view(complex)
        return values

    found = equations.by_errors(state, Circuit.of(rows, errors, conducting)).toarray()
    assert found == pytest.approx(differences(values_at, rows.errors), abs=1e-6)


def test_no_row_changes_when_the_grid_turns(setting):
    rows, equations, state, errors, conducting = setting
    circuit, turned = Circuit.of(rows, errors, conducting), replace(state, voltage=state.voltage * np.exp(2j))
    assert equations.values(turned, circuit) == pytest.approx(equations.values(state, circuit))


def test_powers_are_pypowers():
    system, case = system_named("ieee14"), ext2int(case14())
    rows = Rows(area_model(system, system.whole, feeders=True))
    voltage = rows.start().voltage * (1 + 0.02 * np.random.default_rng(0).normal(size=28).view(complex))
    of_buses, of_from_ends, _ = makeYbus(case["baseMVA"], case["bus"], case["branch"])
    circuit = Circuit.of(rows, np.zeros(rows.errors), rows.model.branch_in_service)
    values = Equations(rows, np.arange(rows.hard, rows.count)).values(
        State(voltage, rows.start().extras), circuit
    )
    at_from_ends = voltage[case["branch"][:, 0].astype(int)]
    assert values[rows.injections] == pytest.approx(voltage.conj() * (of_buses @ voltage))
    assert values[rows.flows][::2] == pytest.approx(at_from_ends.conj() * (of_from_ends @ voltage))
