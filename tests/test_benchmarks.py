"""The benchmarks' own instruments."""

from importlib import import_module

import numpy as np
import pytest

from benchmarks.speed.commands import measured


def test_a_command_is_not_charged_with_the_memory_of_the_benchmark():
    ballast = np.ones(40_000_000)
    megabytes = measured("--help").peak_mb
    assert 0 < megabytes < ballast.nbytes / 1e6


@pytest.mark.parametrize("name", ["fault_schedules", "wide_area"])
def test_the_benchmarks_of_the_network_load(name):
    assert callable(import_module(f"benchmarks.{name}").main)


def test_a_failed_command_gives_no_figures():
    with pytest.raises(SystemExit, match="no-such-command failed"):
        measured("no-such-command")
