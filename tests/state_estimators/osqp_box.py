"""The minimum of a quadratic inside a box, by an independent solver."""

import numpy as np
import osqp
import scipy.sparse as sp


def osqp_minimum(hessian, free_minimum, low, high):
    # As a step in units of 1e-3 with a cost near one, where OSQP's tolerances mean something.
    solver = osqp.OSQP()
    solver.setup(
        sp.csc_matrix(np.triu(hessian / np.median(hessian.diagonal()))),
        np.zeros(len(low)),
        sp.csc_matrix(np.eye(len(low))),
        1e3 * (low - free_minimum),
        1e3 * (high - free_minimum),
        eps_abs=1e-10,
        eps_rel=1e-10,
        max_iter=200_000,
        verbose=False,
    )
    return free_minimum + 1e-3 * solver.solve(raise_error=True).x
