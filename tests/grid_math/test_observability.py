import numpy as np
import pytest
from scipy.linalg import null_space

from grid_math.observability import undetermined
from rigs.scada_peers import snapshot


@pytest.mark.parametrize("seed", range(40))
def test_the_undetermined_buses_are_those_in_the_null_space(seed):
    chance = np.random.default_rng(seed)
    grid = snapshot("case57")[0]
    ends, eye = grid.branches.ends, np.eye(grid.bus_count)
    flows = ends[chance.random(len(ends)) < chance.uniform(0, 0.5)]
    injections = np.flatnonzero(chance.random(grid.bus_count) < chance.uniform(0.4, 1))
    anchors = chance.choice(grid.bus_count, seed % 3)

    incidence = eye[ends[:, 0]] - eye[ends[:, 1]]
    laplacian = incidence.T @ (chance.uniform(1, 2, (len(ends), 1)) * incidence)
    matrix = np.r_[eye[flows[:, 0]] - eye[flows[:, 1]], laplacian[injections], eye[anchors]]
    expected = np.linalg.norm(null_space(matrix), axis=1) > 1e-10
    assert undetermined(grid.bus_count, ends, flows, injections, anchors).tolist() == expected.tolist()
