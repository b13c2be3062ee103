"""The partitioned methods as the paper writes them: real, dense, and with no shortcut.

A = I throughout. Where the paper is silent this follows docs/methods.md: Π grows by Q a frame along the
window; the arrival term stays the flat start until the window is full; a missing channel has no row,
and neither has a tie-line current's information on its far bus before the neighbour has spoken.
"""

import numpy as np
from numpy.linalg import inv
from scipy.linalg import block_diag, null_space

from tests.state_estimators.lockstep import parts
from tests.state_estimators.osqp_box import osqp_minimum


def _real(matrix):
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


class _Area:
    def __init__(self, system, area, initial_covariance):
        h, own = area.h.toarray(), area.own_count
        self.area, self.size = area, 2 * own
        self.H, self.H_far = _real(h[:, :own]), _real(h[:, own:])
        self.R = np.diag(np.tile(system.sigma(area.channels), 2) ** 2)
        far = [system.grid.position[bus] for bus in area.grid.buses.number[own:]]
        buses = len(system.buses)
        self.x_rows, self.y_rows = np.r_[area.bus_rows, area.bus_rows + buses], np.r_[far, np.add(far, buses)]
        self.arrival, self.Pi = parts(np.ones(own, complex)), initial_covariance * np.eye(self.size)


def transcribed(system, phasors, *, one_state, window=3, q=1e-6, initial_covariance=1e3, bounds=None):
    """The estimates (frames, real parts then imaginary parts)."""
    N, size = window - 1, 2 * len(system.buses)
    areas = [_Area(system, area, initial_covariance) for area in system.areas]
    x_told, Pi_told = None, None  # by frame, and at frame t − N: the whole grid, zero between areas
    outputs = np.zeros((len(phasors), size))
    for t in range(len(phasors)):
        frames = range(max(t - N, 0), t + 1)
        x_next, Pi_next = np.zeros((t + 2, size)), np.zeros((size, size))
        for a in areas:
            Q, Hs, Rs, zs = q * np.eye(a.size), [], [], []
            for k in frames:
                z = phasors[k, a.area.channel_rows]
                rows = np.tile(np.isfinite(z), 2)
                H, H_far, R, z = a.H[rows], a.H_far[rows], a.R[np.ix_(rows, rows)], parts(z)[rows]
                if t == 0:
                    keep = null_space(H_far.T).T  # the limit of an infinite Π
                    H, R, z = keep @ H, keep @ R @ keep.T, keep @ z
                else:
                    Pi_y = Pi_told[np.ix_(a.y_rows, a.y_rows)] + (k - t + N) * q * np.eye(len(a.y_rows))
                    R, z = R + H_far @ Pi_y @ H_far.T, z - H_far @ x_told[k, a.y_rows]
                Hs.append(H), Rs.append(R), zs.append(z)

            x = _minimum(a, Hs, Rs, zs, Q, one_state, bounds)
            Pi = _next_arrival_covariance(a.Pi, Hs, Rs, Q)
            x_next[frames.start :, a.x_rows] = [*x, x[-1]]
            Pi_next[np.ix_(a.x_rows, a.x_rows)] = Pi
            outputs[t, a.x_rows] = x[-1]
            if t >= N:
                a.arrival, a.Pi = x_next[t + 1 - N, a.x_rows], Pi
        x_told, Pi_told = x_next, Pi_next
    return outputs


def _minimum(a, Hs, Rs, zs, Q, one_state, bounds):
    n = len(Hs)
    unknowns = np.eye(a.size * (1 if one_state else n))
    pick = [unknowns if one_state else unknowns[k * a.size : (k + 1) * a.size] for k in range(n)]
    terms = [(pick[0], a.Pi, a.arrival)]  # each is (M, C, m), for ‖Mx − m‖² in C⁻¹
    terms += [(H @ pick[k], R, z) for k, (H, R, z) in enumerate(zip(Hs, Rs, zs, strict=True))]
    terms += [(pick[k + 1] - pick[k], Q, np.zeros(a.size)) for k in range(n - 1)]
    B = sum(M.T @ inv(C) @ M for M, C, _ in terms)
    x = np.linalg.solve(B, sum(M.T @ inv(C) @ m for M, C, m in terms))
    if bounds:
        low, high = (np.resize(np.repeat(side, a.size // 2), len(x)) for side in (bounds[::2], bounds[1::2]))
        x = osqp_minimum(B, x, low, high)
    return [p @ x for p in pick]


def _next_arrival_covariance(Pi, Hs, Rs, Q):
    Pi_bar = inv(inv(Pi) + Hs[0].T @ inv(Rs[0]) @ Hs[0])
    N = len(Hs) - 1
    if N == 0:
        return Pi_bar + Q
    stacked = np.vstack(Hs[1:])  # O
    R_tilde = block_diag(*Rs[1:])
    if N > 1:
        L = np.block([[H * (column < row) for column in range(N - 1)] for row, H in enumerate(Hs[1:])])
        R_tilde = R_tilde + L @ block_diag(*[Q] * (N - 1)) @ L.T
    return Pi_bar + Q - Pi_bar @ stacked.T @ inv(stacked @ Pi_bar @ stacked.T + R_tilde) @ stacked @ Pi_bar
