import sys

import numpy as np
import pytest
from matplotlib.image import imread

from gridhorizon.errors import RunError
from gridhorizon.results.plotting import figure
from gridhorizon.results.plotting.curves import MOST_POINTS, read_curves
from gridhorizon.results.plotting.figure import draw_run
from gridhorizon.results.plotting.files import plot_files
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
    plot_files([tmp_path / "one.csv"], None, tmp_path / "one.SVG", (), None)
    assert "Bus 1" in (tmp_path / "one.SVG").read_text()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"buses": [5]}, "--bus: the estimates have no bus 5"),
        ({"buses": [10**400]}, "no bus"),
        ({"reference": 5}, "--reference: the estimates have no bus 5"),
        ({"buses": range(9)}, "up to 8"),
        ({"branches": ["1-2"]}, "none of the files holds flows"),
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
        plot_files([estimates], **asked)
    assert asked["output"].read_text() == "old"


def test_without_matplotlib_it_names_the_extra(estimates, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(RunError, match="`plot` extra"):
        plot_files([estimates], None, tmp_path / "run.png", (), None)


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    """Plots files of the given contents, and gives the curves of the estimates and of the flows."""
    seen, draw = [], figure.draw_runs
    monkeypatch.setattr(figure, "draw_runs", lambda *runs: seen.extend(runs) or draw(*runs))

    def plot(files, **options):
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        plot_files([tmp_path / name for name in files], None, tmp_path / "plot.svg", **options)
        return seen[-2:]

    return plot


def voltages(times, buses, level=1.0):
    return HEADER + "".join(f"{t},{b},A,{level + b / 100},{-b},0.001,0.1,ok\n" for t in times for b in buses)


def test_areas_and_periods_are_joined_and_runs_compared(drawn, tmp_path):
    files = {
        "north.csv": voltages(range(14, 20), [1, 2]),
        "north.csv.1": voltages(range(10, 15), [1, 2]),
        "south.csv": voltages(range(11, 20), [3]),
        "_other $x_{1$.csv": voltages(range(10, 20), [1, 2, 3], level=0.9),
    }
    runs, _ = drawn(files, buses=[3])
    assert list(runs) == ["north.csv.1 and 2 more", "_other $x_{1$.csv"]
    first, other = runs.values()
    assert first.times.tolist() == list(range(10, 20))
    assert first.high["angle"][:, 0] == pytest.approx([np.nan] + [-2] * 9, nan_ok=True)
    assert other.high["magnitude"][:, 0] == pytest.approx([0.93] * 10)
    assert (tmp_path / "plot.svg").read_text().count("_other $x_{1$.csv") == 2  # the title and the legend


def test_flows_are_drawn_at_the_end_that_is_asked_for(drawn):
    header = "time,from_bus,to_bus,circuit,p_from_mw,q_from_mvar,p_to_mw,q_to_mvar\n"
    rows = (f"{t},1,2,{c},{t * c},3,{1 - t * c},-2\n" for t in (10, 11) for c in (1, 2))
    files = {"flows.csv": header + "".join(rows)}
    assert drawn(files)[1]["flows.csv"].ends == ("1-2#2", "1-2")
    runs, flows = drawn(files | {"run.csv": voltages([10, 11], [1, 2])}, branches=["2-1#2", "1-2"])
    assert list(runs) == ["run.csv"]
    assert flows["flows.csv"].high["p"].tolist() == [[-19, 10], [-21, 11]]
    assert flows["flows.csv"].high["q"].tolist() == [[-2, 3], [-2, 3]]
    with pytest.raises(InputError, match=r"no branch 1-3\. Choose from 1-2, 1-2#2"):
        drawn(files, branches=["1-3"])
