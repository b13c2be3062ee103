"""From the system file to what an estimator is told."""

import tomllib

import numpy as np
import pytest

from area_agent.model import area_model
from tests.topology.test_loading import load
from topology.system_file.spec import SystemSpec
from topology.system_file.writing import system_toml
from user_files.errors import InputError

OVERRIDES = (
    *("# top", "[noise]\nvoltage = 0.005\n[uncertainty]\nvoltage_transformer = 0.001\nreactance = 0.1"),
    *(
        "# two",
        'uncertainty = { current_transformer = 0.01, "I2-3" = 0.03 }\nnoise = { "I2-1" = 1e-3, V2 = 2e-5 }',
    ),
)


def test_a_channels_figure_beats_its_pmus_which_beats_the_grids(tmp_path):
    system = load(tmp_path, *OVERRIDES)
    model = area_model(system, system.whole)
    rows = [model.channel_names.index(name) for name in ("V2", "I2-1", "I2-3", "V9", "I9-4")]
    np.testing.assert_array_equal(model.nameplate.transformer_share[rows], [0.001, 0.01, 0.03, 0.001, 0.004])
    np.testing.assert_array_equal(model.nameplate.white_noise[rows], [2e-5, 1e-3, np.nan, 0.005, np.nan])
    np.testing.assert_array_equal(model.sigma[rows], [2e-5, 1e-3, 0.01, 0.005, 0.01])
    np.testing.assert_array_equal(model.nameplate.branch_share, [0.05, 0.1, 0.03])


def test_a_written_file_keeps_the_overrides_and_a_noise_given_at_its_default(tmp_path):
    spec = load(tmp_path, *OVERRIDES).spec
    again = SystemSpec.model_validate(tomllib.loads(system_toml(spec)))
    assert again == spec
    assert again.noise.model_fields_set == {"voltage"}


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("noise = { V9 = 0.1 }", "'V9' in `noise` is not a key or a channel of the PMU at bus 2"),
        ("uncertainty = { reactance = 0.1 }", "Choose from voltage_transformer, current_transformer, V2"),
        ("uncertainty = { V2 = 3 }", "cannot be 3"),
        ("noise = { V2 = 0 }", "cannot be 0"),
        ("noise = { V2 = true }", "Write a number"),
    ],
)
def test_a_wrong_override_is_refused_with_its_line(tmp_path, line, said):
    with pytest.raises(InputError, match=f"line 19: .*{said}"):
        load(tmp_path, "# two", line)
