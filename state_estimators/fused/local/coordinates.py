"""Singular-vector coordinates: a frame measures each of them once, with independent noise of variance 1.

With the weighted rows H = U S Vᴴ, the coordinates c = S Vᴴ x are read as Uᴴ z. The right singular vectors
are close to those of the network's Laplacian: the first is the area's common voltage, the last are
differences across single short lines. A grid moves along much the same shapes, so one scalar filter
for each coordinate loses little against a filter with full matrices, and costs elementwise arithmetic.

Each vector is turned to be as nearly real as it can. In a frame of reference that turns with the area,
a coordinate's real part is then a pattern of magnitudes and its imaginary part a pattern of angles, which
move at very different speeds. Arrays of coordinates are real, with the two parts side by side.

What the rows do not see is unobservable. Such a bus is carried along by the buses next to it.
"""

from functools import cached_property

import numpy as np

from state_estimators.fused.parameters import TUNING
from state_estimators.protocol import Bools, Complexes, Floats


def real_rows(matrix: Complexes) -> Complexes:
    """From one row for each complex coordinate to a row for its real part and one for its imaginary."""
    doubled = np.empty((2 * len(matrix), matrix.shape[1]), complex)
    doubled[0::2], doubled[1::2] = matrix, 1j * matrix
    return doubled


class Coordinates:
    """Those of the rows in use. `size` is twice the number of singular vectors."""

    def __init__(self, matrix: Complexes, used: Bools, laplacian: Floats) -> None:
        self.matrix, self.used = matrix, used
        rows, columns = matrix.shape
        left, strength, right = np.linalg.svd(matrix * used[:, None], full_matrices=rows < columns)
        count = int((strength > 1 / TUNING.weakest_direction_pu).sum())
        seen, unseen = right[:count].conj().T, right[count:].conj().T
        turn = np.exp(-0.5j * np.angle((seen**2).sum(axis=0)))
        seen, left, strength = seen * turn, left[:, :count] * turn * used[:, None], strength[:count]
        self.size, self.all_observable = 2 * count, count == columns

        prior = laplacian / TUNING.adjacent_variance_pu + np.eye(columns) / TUNING.unobservable_variance_pu
        pull = unseen.conj().T @ prior
        unseen_covariance = np.linalg.inv(pull @ unseen)
        self.shapes: Complexes = (seen - unseen @ unseen_covariance @ pull @ seen) / strength
        self.analysis: Complexes = strength[:, None] * seen.conj().T  # (vectors, columns)
        factor = real_rows((unseen @ np.linalg.cholesky(unseen_covariance)).T).view(float)
        self.unobservable_factor: Floats = factor
        self.unobservable_covariance: Floats = factor.T @ factor  # (2 columns, 2 columns)

        self.readings: Complexes = real_rows(left.T)  # (size, rows): what each coordinate adds to each row
        # The share of a row's error that the other rows expose: 0 for a critical one.
        self.redundancy: Floats = np.where(used, 1 - (np.abs(left) ** 2).sum(axis=1), 0).clip(0)

        variance = (np.abs(self.shapes) ** 2).sum(axis=1) + self.unobservable_covariance.diagonal()[::2]
        self.anchored = bool(variance.min() < TUNING.anchored_pu**2)
        # The common angle is that of a mean of the voltages, in which all well-measured ones count alike.
        weight = 1 / np.maximum(variance, 4 * min(np.sort(variance)[columns // 4], 4 * variance.min()))
        weight /= weight.sum()
        self.mean: Complexes = weight @ self.shapes * self.anchored
        self.angle_unit = float(np.linalg.norm(self.mean)) if self.anchored else TUNING.unmeasured_angle_rad
        self.strength: Floats = np.r_[strength.repeat(2), np.linalg.norm(weight) / self.angle_unit]
        # The unit vector that turns this mean. The filter of the angle answers for that direction.
        self.turning: Floats = (1j * self.mean.conj()).view(float) / self.angle_unit
        voltages = real_rows(self.shapes.T)
        turned = self.turning @ voltages
        # (size + 1, columns): what each coordinate adds to each voltage without turning them, then the turn.
        self.voltages: Complexes = np.r_[voltages - np.outer(self.turning, turned), turned[None]]

    def solve(self, readings: Complexes) -> Complexes:
        """The least-squares voltages of each row of readings."""
        return readings.dot(self._inverse)

    @cached_property
    def unobservable_part(self) -> Complexes:
        """Takes a row of voltages to what is left of it beside the coordinates."""
        return np.eye(len(self.shapes)) - (self.shapes @ self.analysis).T

    @cached_property
    def _inverse(self) -> Complexes:
        return self.readings[0::2].conj().T @ self.shapes.T

    @cached_property
    def frame_covariance(self) -> Floats:
        """Of the observable part of the voltages, from one frame alone with the declared noise."""
        factor = real_rows(self.shapes.T).view(float)
        return factor.T @ factor

    @cached_property
    def criticality(self) -> Floats:
        """For each part of each row: 1 if no other row checks it, and soon 0 as others do."""
        return ((1 - self.redundancy) ** 8).repeat(2)
