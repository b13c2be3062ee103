import sys

import numpy as np
import pytest
from matplotlib.image import imread

from gridhorizon.errors import RunError
from gridhorizon.results.plotting.curves import MOST_POINTS, read_curves
from gridhorizon.results.plotting.figure import draw_run
from gridhorizon.results.plotting.files import plot_file
from gridhorizon.results.voltage_tables import VoltageFrame
from rigs.commands import gridhorizon
from user_files.errors import InputError

HEADER = "time,bus,area,vm_pu,va_deg,vm_std,va_std_deg,quality\n"


def frame(time, magnitudes, angles=(0, 0), buses=(7, 3), **more):
    return VoltageFrame(time, np.array(buses), np.array(magnitudes, float), np.array(angles, float), **more)


@pytest.fixture
def estimates(tmp_path):
    path = tmp_path / "run $x_{1$.csv"
    rows = (f"{time},{bus},A,1.0{bus},-{bus},0.001,0.1,ok\n" for time in (10, 11, 12) for bus in (1, 2))
    path.write_text(HEADER + "".join(rows))
    return path


def test_the_command_draws_a_png(estimates, tmp_path):
    output = tmp_path / "run.png"
    gridhorizon("plot", estimates, "--bus", 2, "-o", output)
    red, _, blue, _ = imread(output).T
    assert np.count_nonzero(blue - red > 0.3) > 500  # the bus's curves


def test_angles_are_relative_and_the_truth_is_matched_by_time_and_bus():
    stds = {"vm_std": np.array([0.01, 0.02]), "va_std_deg": np.array([3.0, 4.0])}
    run = [frame(time, [1.0, 0.9], [170, -175], **stds, quality=("ok", "degraded")) for time in (1, 2, 3)]
    truths = [frame(time, [0.9, 1.02], [-175, 170], buses=(3, 7)) for time in (0, 1, 3.0004)]
    curves = read_curves(run, truths, [3], None)
    assert curves.reference == 7
    expected = {
        "angle": [15] * 3,
        "angle_above": [25] * 3,
        "magnitude_below": [0.86] * 3,
        "angle_true": [15, np.nan, 15],
        "error": [0.01, np.nan, 0.01],  # one of four parts is 0.02 out
        "degraded": [1] * 3,
    }
    for name, values in expected.items():
        assert curves.high[name][:, 0] == pytest.approx(values, nan_ok=True), name
    assert curves.mean_error_pu == pytest.approx(0.01)


def test_a_long_run_is_thinned_but_keeps_its_spike_and_its_gap():
    count = MOST_POINTS + 501
    run = (frame(k / 30 + 100 * (k >= 2000), [1.5 if k == 777 else 1.0, 0.9]) for k in range(count))
    curves = read_curves(run, (), [7], None)
    assert (curves.frames, len(curves.times)) == (count, (count + 1) // 2)
    seconds, drawn = draw_run(curves, "run").axes[0].lines[0].get_data()
    assert (np.nanmin(drawn), np.nanmax(drawn)) == (1.0, 1.5)
    assert seconds[np.nanargmax(drawn)] == pytest.approx(777 / 30, abs=0.04)
    assert np.nanmax(np.diff(seconds)) < 1


def test_one_frame_without_deviations_can_be_drawn(tmp_path):
    (tmp_path / "one.csv").write_text("time,bus,vm_pu,va_deg\n5,1,1.0,0\n5,2,,\n")
    plot_file(tmp_path / "one.csv", None, tmp_path / "one.SVG", (), None)
    assert "Bus 1" in (tmp_path / "one.SVG").read_text()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"buses": [5]}, "--bus: the estimates have no bus 5"),
        ({"buses": [10**400]}, "no bus"),
        ({"reference": 5}, "--reference: the estimates have no bus 5"),
        ({"buses": range(9)}, "up to 8"),
        ({"truth": "other.csv"}, "shares no time"),
        ({"truth": "missing.csv"}, "missing.csv"),
        ({"output": "old.txt"}, ".png"),
    ],
)
def test_bad_input_leaves_the_old_picture(estimates, tmp_path, changes, message):
    (tmp_path / "other.csv").write_text("time,bus,vm_pu,va_deg\n99,1,1,0\n")
    asked = {"truth": None, "output": "old.png", "buses": (), "reference": None} | changes
    asked |= {key: tmp_path / asked[key] for key in ("truth", "output") if asked[key]}
    asked["output"].write_text("old")
    with pytest.raises(InputError, match=message):
        plot_file(estimates, **asked)
    assert asked["output"].read_text() == "old"


def test_without_matplotlib_it_names_the_extra(estimates, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(RunError, match="`plot` extra"):
        plot_file(estimates, None, tmp_path / "run.png", (), None)
