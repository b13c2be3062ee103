"""`method` in the system file."""

import numpy as np
import pytest

import gridhorizon as api
from rigs.commands import gridhorizon
from tests.topology.test_loading import load
from topology.loading import load_system
from user_files.errors import InputError

FULL_COVER = "# nine", "[[pmu]]\nbus = 6\n[[pmu]]\nbus = 7"


def test_the_flag_wins_over_the_file_and_only_a_file_without_a_method_gets_a_hint(tmp_path):
    def estimate(top, *flags):
        system = load(tmp_path, "# top", top, *FULL_COVER)
        done = gridhorizon("estimate", system.path, tmp_path / "rec.csv", "-o", "-", *flags)
        return done.stdout, done.stderr.splitlines()

    gridhorizon("simulate", load(tmp_path, *FULL_COVER).path, "--frames", 3, "-o", tmp_path / "rec.csv")
    default, [hint] = estimate("")
    assert "names no `method`, so it is fused" in hint
    assert estimate('method = "wls"', "-m", "fused") == (default, [])
    assert estimate('method = "WLS"') == estimate("", "-m", "wls") != (default, [])


def test_the_python_api_takes_the_files_method(tmp_path):
    system = load(tmp_path, "# top", 'method = "lav"', *FULL_COVER)
    phasors = [system.h @ system.grid.buses.voltage + 0.01]
    by_file, lav, fused = (
        api.estimate(system, [0], phasors, method=m).voltage for m in (None, "lav", "fused")
    )
    np.testing.assert_array_equal(by_file, lav)
    assert not np.allclose(by_file, fused)


@pytest.mark.parametrize(("name", "cure"), [("fsued", "Did you mean 'fused'"), ("mine.py:Mine", "`method`")])
def test_a_file_names_only_one_of_our_methods(tmp_path, name, cure):
    path = load(tmp_path, "# top", f'method = "{name}"').path
    with pytest.raises(InputError, match=f"line 4: there is no method .*{cure}"):
        api.estimate(load_system(path), [0], [[]])
