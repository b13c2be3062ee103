import numpy as np
import pytest

from grid_math.compiled import TWINS
from gridhorizon.results.csv_lines import csv_lines

VERSIONS = [csv_lines, *(reference for reference, twin in TWINS.items() if twin is csv_lines)]
FORMATS = ("%.7f", "%.4f", "%.0f", "%.4g")


@pytest.mark.parametrize("version", VERSIONS)
def test_every_number_is_written_as_python_would(version):
    random = np.random.default_rng(0)
    powers = 10.0 ** np.arange(-9, 15)
    values = np.concatenate(
        [
            random.normal(size=20_000) * 10 ** random.uniform(-9, 14, 20_000),
            (np.arange(-2000, 2000) + 0.5) / 1e4,  # ties
            *(powers * near for near in (1, 1 - 1e-16, 0.99995, 0.99994, 0.99996, 1.00004, 1.2)),
            [0.0, -0.0, -1e-30, np.nan, np.inf, -np.inf, 1e300, 5e-324],
        ]
    )
    count = len(values)
    numbers = np.repeat(values[:, None], len(FORMATS), axis=1)
    text = version("1.5", [",7,"] * count, numbers, FORMATS, ["ok"] * count, [",Øst 5%s\n"] * count)
    assert text.splitlines() == [f"1.5,7,{v:.7f},{v:.4f},{v:.0f},{v:.4g},ok,Øst 5%s" for v in values.tolist()]
    assert version("1.5", [], numbers[:0], FORMATS, [], []) == ""
