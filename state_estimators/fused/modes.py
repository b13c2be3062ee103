"""Coordinates in which a frame measures each coordinate once, with independent noise of variance 1.

With the weighted rows H = U S Vᴴ, the modes c = S Vᴴ x are read as Uᴴ z. The right singular vectors are
close to those of the network's Laplacian: the first is the area's common voltage, the last are
differences across single short lines. A grid moves along much the same shapes, so one scalar filter
for each mode loses little against a filter with full matrices, and costs elementwise arithmetic.

Each vector is turned to be as nearly real as it can. In a frame that turns with the area, the real
part of a mode is then a pattern of magnitudes and the imaginary part a pattern of angles, which move
at very different speeds. Arrays of modes are real, with the two parts side by side.

Directions that the rows do not see are *hidden*. A hidden bus is carried along by the buses next to it.
"""

from functools import cached_property

import numpy as np

from state_estimators.protocol import Bools, Complexes, Floats

WEAKEST = 1.0  # a direction that one frame fixes no better than to 1 pu is hidden
ANCHORED_PU = 0.1  # the area's angle is measured if some bus is known this well
UNMEASURED_ANGLE = 0.005  # radians: the unit of an angle that has no noise to be counted in
# The precision, in 1/pu², of a hidden voltage and of its difference from an adjacent one: next to none.
HIDDEN_PRECISION, HIDDEN_TIE_PRECISION = 0.1, 4.0


def real_rows(matrix: Complexes) -> Complexes:
    """From one row for each complex coordinate to a row for its real part and one for its imaginary."""
    doubled = np.empty((2 * len(matrix), matrix.shape[1]), complex)
    doubled[0::2], doubled[1::2] = matrix, 1j * matrix
    return doubled


class Modes:
    """The modes of the rows in use. `size` is twice the number of complex modes."""

    def __init__(self, matrix: Complexes, used: Bools, ties: Floats) -> None:
        self.matrix, self.used = matrix, used
        rows, columns = matrix.shape
        left, strength, right = np.linalg.svd(matrix * used[:, None], full_matrices=rows < columns)
        count = int((strength > WEAKEST).sum())
        seen, self.hidden = right[:count].conj().T, right[count:].conj().T
        turn = np.exp(-0.5j * np.angle((seen**2).sum(axis=0)))
        seen, left, strength = seen * turn, left[:, :count] * turn * used[:, None], strength[:count]
        self.size = 2 * count

        pull = self.hidden.conj().T @ (HIDDEN_TIE_PRECISION * ties + HIDDEN_PRECISION * np.eye(columns))
        hidden_covariance = np.linalg.inv(pull @ self.hidden)
        self.shapes: Complexes = (seen - self.hidden @ hidden_covariance @ pull @ seen) / strength
        self.analysis: Complexes = strength[:, None] * seen.conj().T  # (modes, columns)
        spread = (self.hidden @ np.linalg.cholesky(hidden_covariance)).T
        self.hidden_factor: Floats = real_rows(spread).view(float)
        self.hidden_covariance: Floats = self.hidden_factor.T @ self.hidden_factor  # (2 columns,) squared

        self.readings: Complexes = real_rows(left.T)  # (size, rows): what each mode adds to each row
        # The share of a row's error that the other rows expose: 0 for a critical one.
        self.redundancy: Floats = np.where(used, 1 - (np.abs(left) ** 2).sum(axis=1), 0).clip(0)

        variance = (np.abs(self.shapes) ** 2).sum(axis=1) + self.hidden_covariance.diagonal()[::2]
        self.anchored = bool(variance.min() < ANCHORED_PU**2)
        # The area's angle is that of a mean of its well-measured voltages.
        weight = 1 / np.maximum(variance, 4 * min(np.sort(variance)[columns // 4], 4 * variance.min()))
        weight /= weight.sum()
        self.mean: Complexes = weight @ self.shapes * self.anchored
        self.angle_unit = float(np.linalg.norm(self.mean)) if self.anchored else UNMEASURED_ANGLE
        self.strength: Floats = np.r_[strength.repeat(2), np.linalg.norm(weight) / self.angle_unit]
        # The unit vector of modes that turns this mean. The filter of the angle answers for that direction.
        self.turning: Floats = (1j * self.mean.conj()).view(float) / self.angle_unit
        voltages = real_rows(self.shapes.T)
        turned = self.turning @ voltages
        # (size + 1, columns): what each mode adds to each voltage without turning the area, then the turn.
        self.voltages: Complexes = np.r_[voltages - np.outer(self.turning, turned), turned[None]]

    def solve(self, readings: Complexes) -> Complexes:
        """The least-squares voltages of each row of readings."""
        return readings.dot(self._inverse)

    @cached_property
    def hiding(self) -> Complexes:
        """Takes a row of voltages to what is left of it beside the modes."""
        return np.eye(len(self.shapes)) - (self.shapes @ self.analysis).T

    @cached_property
    def _inverse(self) -> Complexes:
        return self.readings[0::2].conj().T @ self.shapes.T

    @cached_property
    def frame_covariance(self) -> Floats:
        """Of the voltages from one frame alone, with the declared noise, but for the hidden directions."""
        factor = real_rows(self.shapes.T).view(float)
        return factor.T @ factor

    @cached_property
    def criticality(self) -> Floats:
        """For each part of each row: 1 if no other row checks it, and soon 0 as others do."""
        return ((1 - self.redundancy) ** 8).repeat(2)
