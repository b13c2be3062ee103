import random

import pytest

from rigs.case_mutations import is_read, mutated, seeds


@pytest.mark.parametrize("suffix", [".m", ".raw", ".mat"])
def test_a_damaged_case_is_a_sound_grid_or_an_input_error(tmp_path, suffix):
    path, generator, outcomes = tmp_path / f"case{suffix}", random.Random(1), set()
    for original in seeds(suffix):
        path.write_bytes(original)
        assert is_read(path)
        for _ in range(100):
            path.write_bytes(mutated(original, generator))
            outcomes.add(is_read(path))
    assert outcomes == {True, False}
