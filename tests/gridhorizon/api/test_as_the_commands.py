"""Each table is the file that the command writes for the same input."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import gridhorizon as api
from rigs.commands import gridhorizon

FAULTS = ["corrupt:V2@1-2", "silence:9@0.5-1.5"]
DAY = api.simulate("ieee14", "field", frames=75, seed=3, faults=FAULTS, scada=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    for line in (
        "simulate ieee14 --scenario field --frames 75 --seed 3 -o rec.csv --truth truth.csv "
        f"--scada scans.csv --errors errors.csv --fault {' --fault '.join(FAULTS)}",
        "estimate ieee14 rec.csv -m hybrid --scada scans.csv --calibration learnt -o est.csv "
        "--flows flows.csv --events events.csv --bad-data bad.csv",
        "calibration learnt -o errors-found.csv --case corrected.m",
    ):
        gridhorizon(*line.split(), cwd=folder)
    return folder


@pytest.fixture(scope="module")
def result(folder):
    recording, scans = (pd.read_csv(folder / name) for name in ("rec.csv", "scans.csv"))
    return api.estimate("ieee14", recording, method="hybrid", scada=scans)


def assert_as_written(table, path, atol=1e-6, rtol=0):
    written = pd.read_csv(path)
    assert len(written)
    again = pd.read_csv(io.StringIO(table.to_csv(index=False)))
    pd.testing.assert_frame_equal(again, written, check_dtype=False, atol=atol, rtol=rtol)


def test_simulation(folder):
    assert_as_written(DAY.recording_table(), folder / "rec.csv")
    assert_as_written(DAY.truth_table(), folder / "truth.csv")
    assert_as_written(DAY.scada_table(), folder / "scans.csv")
    assert_as_written(DAY.error_table(), folder / "errors.csv")
    assert_as_written(api.read_recording("ieee14", folder / "rec.csv"), folder / "rec.csv")


def test_estimates_flows_events_and_bad_data(folder, result):
    assert_as_written(result.voltage_table(), folder / "est.csv", rtol=1e-3)  # deviations have four digits
    exact = ["time", "vm_pu", "va_deg"]
    np.testing.assert_allclose(result.voltage_table()[exact], pd.read_csv(folder / "est.csv")[exact], 0, 1e-6)
    assert_as_written(result.flow_table(), folder / "flows.csv", atol=1e-4)
    assert_as_written(result.event_table(), folder / "events.csv")
    assert_as_written(result.bad_data_table(), folder / "bad.csv", atol=0.01)


def test_calibration_from_a_result_and_from_a_file(folder, result):
    corrected = api.build_system(folder / "corrected.m", pmus=[2], frequency=60).grid.branches.impedance
    assert not np.allclose(corrected, DAY.system.grid.branches.impedance, rtol=1e-3)
    for source in (result, folder / "learnt"):
        assert_as_written(api.calibration_table(source), folder / "errors-found.csv", rtol=1e-5)
        np.testing.assert_allclose(api.corrected_system("ieee14", source).grid.branches.impedance, corrected)


def test_every_thins_the_frames_and_keeps_the_findings():
    whole, thin = (api.estimate("ieee14", DAY, every=every) for every in (1, 30))
    np.testing.assert_array_equal(thin.voltage, whole.voltage[::30])
    assert len(thin.flow_table()) == 3 * 20
    assert thin.events == whole.events != ()


def test_a_result_can_go_to_another_process(result):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).flow_table(), result.flow_table())


def test_compare(folder):
    gridhorizon(
        *["compare", "ieee14", "rec.csv", "--truth", "truth.csv", "-m", "wls,mhe", "-o", "c.csv"], cwd=folder
    )
    scores, written = api.compare("ieee14", DAY, methods=["wls", "mhe"]), pd.read_csv(folder / "c.csv")
    pd.testing.assert_frame_equal(scores.iloc[:, :5], written.iloc[:, :5], rtol=1e-3)


def test_a_plot_draws_the_result(result):
    figure = api.plot(result, truth=DAY, buses=[4], branches=["1-2"])
    lines = [line.get_ydata()[::2] for axes in figure.axes for line in axes.lines]
    for wanted in (result.vm_pu[:, 3], result.flow_table().p_from_mw[::20]):
        assert any(len(line) == 75 and np.allclose(line, wanted) for line in lines)
    with pytest.raises(api.InputError, match=r"^buses: the estimates have no bus 99"):
        api.plot(result, buses=[99])


def test_stepping_gives_the_whole_runs_result(folder, result, tmp_path):
    recording, scans = pd.read_csv(folder / "rec.csv"), pd.read_csv(folder / "scans.csv")
    with api.StepEstimator("ieee14", method="hybrid", calibration=tmp_path / "learnt") as stepper:
        steps = [
            stepper.step(row.time, row, scada=scans[scans.time == row.time])
            for _, row in recording.iterrows()
        ]
    np.testing.assert_allclose([step.voltage for step in steps], result.voltage, atol=1e-8)
    assert [event[1:] for step in steps for event in step.events] == [event[1:] for event in result.events]
    np.testing.assert_allclose(steps[-1].flow_table().p_to_mw, result.flow_table().p_to_mw[-20:], atol=1e-5)
    for source in (stepper, tmp_path / "learnt"):
        assert_as_written(api.calibration_table(source), folder / "errors-found.csv", rtol=1e-5)
    with pytest.raises(api.InputError, match="closed"):
        stepper.step(2e9, {})


def test_a_run_starts_from_the_calibration_file(tmp_path):
    day = api.simulate("ieee14", "field", frames=40, faults=["miswire:V2=1.1"])

    def first_frame():
        result = api.estimate("ieee14", day.times, day.phasors, method="hybrid", calibration=tmp_path / "c")
        return result.voltage[0]

    afresh, recalled = first_frame(), first_frame()
    assert np.abs(afresh - recalled).max() > 1e-5
    assert api.calibration_table(tmp_path / "c").element[0] == "V2"


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: api.estimate("ieee14", DAY, scada=DAY.scada), 'scada: method fused .* method="hybrid"'),
        (lambda: api.StepEstimator("ieee14").step(0, {}, scada=[]), "takes no SCADA"),
        (lambda: api.calibration_table(api.estimate("ieee14", DAY, method="wls")), "hybrid"),
        (lambda: api.estimate("ieee14", "rec.csv", method="hybrid", calibration="rec.csv"), "already reads"),
        (lambda: api.simulate("ieee14", scada=True), 'scenario="field"'),
        (lambda: api.simulate("ieee14", frames=0), "frames: it cannot be 0"),
        (lambda: api.estimate({"bus": []}, DAY), "`init` or `build_system`"),
        (lambda: api.estimate("ieee14", DAY, method=dict), "not a method"),
        (lambda: api.estimate("ieee14", DAY, options={"window": 3}), "not `Options`"),
        (lambda: api.estimate("ieee14", DAY.recording_table().iloc[0]), "not a table"),
        (lambda: api.estimate("ieee14"), "recording: there is none"),
        (lambda: api.compare("ieee14", DAY.recording_table()), "truth: there is none"),
    ],
)
def test_what_cannot_be_is_refused(call, said):
    with pytest.raises(api.InputError, match=said):
        call()
