"""One round of the slow loop: a Gauss-Newton step on the fixed errors and every kept point's state.

The variables are the errors, then each point's state, then the border voltages of points that only a
neighbour keeps. A neighbour's message is one more quadratic cost on the variables that it shares. The
reply is Gaussian belief propagation's: the information on those variables, less what that neighbour
gave and less the prior that it has too. The loop goes on from round to round, so one step is enough.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from grid_math.sparse_factor import SparseFactor, entry_keys
from state_estimators.hybrid.between.borders import Border, SlowMessage, borders_of, semidefinite
from state_estimators.hybrid.model.equations import Circuit, Equations, both_indices
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.model.soft_rows import robust_share
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.hybrid.slow.learnt import BRANCHES, LOADS, READINGS, TRANSFORMERS, Learnt, Point
from state_estimators.protocol import Complexes, Floats, Ints

_ROUNDING = 1e-14  # of the largest information: keeps a difference of two such matrices semidefinite
_PROBES = 4  # random vectors that estimate the readings' degrees of freedom


@dataclass(frozen=True, eq=False)
class _Cost:
    """A quadratic cost on some variables: its curvature, and its pull at the present values."""

    variables: Ints
    information: Floats
    pull: Floats


class _Inverse:
    """The inverse of a factored matrix, wherever that matrix has an entry."""

    def __init__(self, factor: SparseFactor) -> None:
        upper = factor.upper
        self.size, self.keys = upper.shape[0], entry_keys(upper.indptr, upper.indices)
        self.values = factor.selected_inverse()
        self.diagonal: Floats = self.values[upper.indptr[1:] - 1]

    def block(self, variables: Ints) -> Floats:
        keys = np.maximum.outer(variables, variables) * self.size + np.minimum.outer(variables, variables)
        return self.values[np.searchsorted(self.keys, keys)]


def solve_round(rows: Rows, learnt: Learnt, heard: Mapping[str, Floats]) -> Learnt:
    return _Round(rows, learnt, heard).solved()


class _Round:
    def __init__(self, rows: Rows, learnt: Learnt, heard: Mapping[str, Floats]) -> None:
        self.rows, self.learnt, self.heard, self.points = rows, learnt, heard, learnt.points
        self.borders = borders_of(rows)
        fitted = np.any(
            [np.isfinite(point.variance[rows.hard :]).any(axis=1) for point in self.points], axis=0
        )
        self.equations = Equations(rows, rows.hard + np.flatnonzero(fitted))
        self.first_variable = {
            point.frame: rows.errors + k * rows.variables for k, point in enumerate(self.points)
        }
        self.own_size = self.size = rows.errors + len(self.points) * rows.variables
        self.gains = learnt.gains(rows)
        messages = {b: SlowMessage.unpacked(heard.get(b.neighbour, np.empty(0)), b) for b in self.borders}
        self.costs = {border: self._cost(border, message) for border, message in messages.items() if message}

    def solved(self) -> Learnt:
        rows = self.rows
        jacobian, residual, weights = self._readings()
        prior_variance, prior_residual = self._priors()
        whitened = sp.csr_array(jacobian * np.sqrt(weights)[:, None])
        factor = SparseFactor(self._gain(whitened, prior_variance))

        pull = jacobian.T @ (weights * residual)
        pull[: rows.errors] += prior_residual / prior_variance
        for cost in self.costs.values():
            pull[cost.variables] += cost.pull
        step = factor.solve(pull)
        if not np.isfinite(step).all():
            raise FloatingPointError("the slow loop's step is not finite")
        inverse, remaining = _Inverse(factor), residual - jacobian @ step
        errors, points = self._stepped_errors(step), self._stepped_points(step, remaining)

        variance = inverse.diagonal[: rows.errors]
        scales = self._error_scales(errors, 1 - variance / prior_variance)
        scales[READINGS:] = self._row_scales(whitened, np.sqrt(weights) * remaining, factor)
        fixed_variance, border_covariance = self._due_to_errors(factor, inverse)
        prior = _Cost(np.arange(rows.errors), 1 / prior_variance, prior_residual / prior_variance)
        told = {b.neighbour: self._reply(b, factor, prior, step, errors, points) for b in self.borders}
        kept = tuple(map(self._kept, self.points, points))
        newest = points[-1]
        if kept[-1].voltage is newest.voltage:
            offset = self._residuals(newest, errors)[: rows.hard]
        else:
            offset = newest.residual.view(complex).ravel()
        return Learnt(
            errors,
            self.learnt.centre,
            variance,
            *_rivals(inverse, rows.errors),
            scales,
            kept,
            offset * np.isfinite(newest.variance[: rows.hard, 0]),
            fixed_variance,
            border_covariance,
            told,
            self.heard,
        )

    def _residuals(self, point: Point, errors: Floats) -> Complexes:
        rows, target = self.rows, point.target[self.equations.chosen]
        turn_back = np.exp(-1j * np.angle(point.voltage))[rows.channel_column]
        target[rows.channels] *= turn_back / (1 + errors[: 2 * rows.channels.stop].view(complex))
        return target - self.equations.values(point.state, Circuit.of(rows, errors, point.conducting))

    def _readings(self) -> tuple[sp.csr_array, Floats, Floats]:
        """The Jacobian, residuals and weights of every point's rows."""
        rows, equations, errors = self.rows, self.equations, self.learnt.errors
        by_errors, by_state, weights = [], [], []
        residuals = np.array([self._residuals(point, errors) for point in self.points])
        # A load is no nearer to the case's than it has moved between the points, whatever the fixed errors.
        is_case = (equations.chosen >= rows.loads.start) & (equations.chosen < rows.injections.start)
        is_load = is_case & (equations.chosen < rows.loads.stop)
        wander = (is_case * np.abs(residuals - residuals[-1]).max(axis=0) ** 2)[rows.hard :, None]
        for point, residual in zip(self.points, residuals.view(float), strict=True):
            circuit = Circuit.of(rows, errors, point.conducting)
            by_errors.append(equations.by_errors(point.state, circuit))
            by_state.append(equations.by_state(point.state, circuit))
            variance = point.variance[equations.chosen]
            variance[rows.channels] *= (self.learnt.scales[READINGS] / np.abs(self.gains) ** 2)[:, None]
            # The case and SCADA err alike at every point, so the points share one weight.
            soft = variance[rows.hard :]
            soft[is_load[rows.hard :]] *= self.learnt.scales[LOADS]
            soft += wander
            soft *= len(self.points) / robust_share(residual.reshape(-1, 2)[rows.hard :] / np.sqrt(soft))
            variance[: rows.hard] = widened(variance[: rows.hard], point.residual)
            weights.append(1 / variance.ravel())
        blocks = [
            _stacked(by_errors, 0, rows.errors),
            _stacked(by_state, rows.variables, self.size - rows.errors),
        ]
        return sp.hstack(blocks, "csr"), residuals.view(float).ravel(), np.concatenate(weights)

    def _priors(self) -> tuple[Floats, Floats]:
        """Their variances and residuals, in the terms of a step."""
        learnt, gains = self.learnt, slice(2 * self.rows.channels.stop)
        residual = learnt.centre - learnt.errors
        size = np.abs(residual)
        size[gains] = np.repeat(np.abs(residual[gains].view(complex)), 2)
        variance = widened(self.rows.declared_errors() ** 2 * learnt.scales[self._groups()], size)
        variance[gains] /= np.repeat(np.abs(self.gains) ** 2, 2)
        residual[gains] = (residual[gains].view(complex) / self.gains).view(float)
        return variance, residual

    def _groups(self) -> Ints:
        return np.where(np.arange(self.rows.errors) < 2 * self.rows.channels.stop, TRANSFORMERS, BRANCHES)

    def _cost(self, border: Border, message: SlowMessage) -> _Cost:
        kept = {point.frame: point for point in self.points}
        variables, moved = [border.errors], [self.learnt.errors[border.errors] - message.errors]
        for frame, digest, voltage in zip(message.frames, message.tie_digests, message.voltage, strict=True):
            if frame in kept and digest == border.tie_digest(kept[frame].conducting):
                variables.append(self.first_variable[frame] + border.variables)
                moved.append(np.log(kept[frame].voltage[border.columns] / voltage).view(float))
            else:
                variables.append(self.size + np.arange(len(border.variables)))
                moved.append(np.zeros(len(border.variables)))
                self.size += len(border.variables)
        pull = message.pull - message.information @ np.concatenate(moved)
        return _Cost(np.concatenate(variables), message.information, pull)

    def _shared(self, border: Border, points: tuple[Point, ...]) -> Ints:
        return np.concatenate(
            [border.errors, *(self.first_variable[p.frame] + border.variables for p in points)]
        )

    def _gain(self, whitened: sp.csr_array, prior_variance: Floats) -> sp.csc_array:
        """The upper triangle, with zeros stored wherever the inverse will be read."""
        own = (whitened.T @ whitened).tocoo()
        diagonal = np.r_[1 / prior_variance, np.full(self.size - self.rows.errors, P.anchor_weight)]
        parts = [(own.row, own.col, own.data), (np.arange(self.size), np.arange(self.size), diagonal)]
        blocks = [(cost.variables, cost.information) for cost in self.costs.values()]
        newest = self.own_size - self.rows.variables
        blocks += [(newest + b.variables, np.zeros((len(b.variables),) * 2)) for b in self.borders]
        parts += [(np.repeat(v, len(v)), np.tile(v, len(v)), block.ravel()) for v, block in blocks]
        gain, branch_error = _voltage_gains_by_branch(self.rows)
        parts.append((gain, branch_error, np.zeros(len(gain))))
        row, column, value = map(np.concatenate, zip(*parts, strict=True))
        above = row <= column
        return sp.csc_array((value[above], (row[above], column[above])), (self.size, self.size))

    def _stepped_errors(self, step: Floats) -> Floats:
        count = 2 * self.rows.channels.stop
        gains = self.gains * np.exp(step[:count].view(complex))
        branches = self.learnt.errors[count:] + step[count : self.rows.errors]
        return np.r_[(gains - 1).view(float), np.maximum(branches, P.least_branch_share - 1)]

    def _stepped_points(self, step: Floats, remaining: Floats) -> tuple[Point, ...]:
        points, columns = [], 2 * self.rows.columns
        moves = step[self.rows.errors : self.own_size].reshape(len(self.points), -1)
        for point, move, left in zip(self.points, moves, remaining.reshape(len(moves), -1, 2), strict=True):
            voltage = point.voltage * np.exp(np.clip(move[:columns], -1, 1).view(complex))
            points.append(
                replace(
                    point,
                    voltage=voltage,
                    extras=point.extras + move[columns:],
                    residual=left[: self.rows.hard],
                )
            )
        return tuple(points)

    def _kept(self, before: Point, solved: Point) -> Point:
        """Until the neighbours speak of a point, its far ends wander: the frames' own state is nearer."""
        first = self.first_variable[before.frame]
        is_tied = len(self.costs) == len(self.borders) and all(
            first + border.variables[0] in cost.variables for border, cost in self.costs.items()
        )
        if is_tied or np.abs(solved.voltage / before.voltage - 1).max() < P.linear_range_pu:
            return solved
        return replace(before, residual=solved.residual)

    def _error_scales(self, errors: Floats, determined: Floats) -> Floats:
        """MacKay's rule: the errors' squares, over how many of them the data determine."""
        groups, scales = self._groups(), self.learnt.scales
        squares = ((errors - self.learnt.centre) / self.rows.declared_errors()) ** 2
        # A miswired channel says nothing of how good the others are.
        is_sound = squares < P.faulty_sigmas**2 * np.maximum(scales[groups], 1)
        squares = np.where(is_sound, np.minimum(squares, P.tail_sigmas**2 * scales[groups]), 0.0)
        sums = [
            np.bincount(groups, part, len(scales)) + P.declared_worth
            for part in (squares, np.maximum(determined, 0))
        ]
        # The declared figure stands as far as chance explains the difference.
        log_scale, by_chance = np.log(sums[0] / sums[1]), 1.5 * np.sqrt(2 / sums[1])
        return np.exp(log_scale - np.clip(log_scale, -by_chance, by_chance)).astype(float)

    def _row_scales(self, whitened: sp.csr_array, sigmas: Floats, factor: SparseFactor) -> Floats:
        """Of the readings and of the case's loads: their chi-square over its degrees of freedom."""
        rows, chosen, count = self.rows, self.equations.chosen, len(self.points)
        is_fitted = np.isfinite([point.variance[chosen] for point in self.points])
        random, scales = np.random.default_rng(self.points[-1].frame % 2**32), []
        for group, part, repeats in ((READINGS, rows.channels, 1), (LOADS, rows.loads, count)):
            is_in = (is_fitted & ((chosen >= part.start) & (chosen < part.stop))[:, None]).ravel()
            pulls = (whitened.T @ (is_in * random.choice((-1.0, 1.0), (_PROBES, len(is_in)))).T).T
            freedom = is_in.sum() - np.mean([pull @ factor.solve(pull.copy()) for pull in pulls])
            chi_square = self.learnt.scales[group] * np.sum(sigmas[is_in] ** 2)
            scales.append((chi_square + P.declared_worth) / (max(freedom, 0) / repeats + P.declared_worth))
        # Real errors drift. Unless that counts as noise, the fit bends the fixed ones to follow it.
        return np.maximum(scales, (1.0, P.least_load_scale))

    def _due_to_errors(self, factor: SparseFactor, inverse: _Inverse) -> tuple[Floats, dict[str, Floats]]:
        """The newest point's covariance, less what it would be if the fixed errors were known."""
        first, columns = self.own_size - self.rows.variables, 2 * self.rows.columns
        alone = _Inverse(SparseFactor(factor.upper[first : self.own_size, first : self.own_size]))
        variance = np.maximum(inverse.diagonal[first : first + columns] - alone.diagonal[:columns], 0)
        # A bus that is dead at this point may be live in the next frame.
        is_lost = np.repeat(alone.diagonal[:columns:2] > P.unobservable_pu**2, 2)
        usual = 0.0 if is_lost.all() else np.median(variance[~is_lost])
        variance[is_lost] = np.maximum(self.learnt.fixed_variance[is_lost], usual)
        return variance, {
            b.neighbour: semidefinite(inverse.block(first + b.variables) - alone.block(b.variables))
            + np.diag((variance * is_lost)[b.variables])
            for b in self.borders
        }

    def _reply(
        self,
        border: Border,
        factor: SparseFactor,
        prior: _Cost,
        step: Floats,
        errors: Floats,
        points: tuple[Point, ...],
    ) -> Floats:
        """At the solution all pulls cancel, so the area's own is minus the neighbour's and the prior's."""
        cost, shared = self.costs.get(border), self._shared(border, self.points[-border.shared_points :])
        variables = np.r_[shared, np.setdiff1d(cost.variables, shared)] if cost else shared
        information, pull = factor.schur_complement(variables), np.zeros(len(variables))
        largest = information.diagonal().max()
        if cost:
            order = np.argsort(variables)
            places = order[np.searchsorted(variables[order], cost.variables)]
            information[np.ix_(places, places)] -= cost.information
            pull[places] -= cost.pull - cost.information @ step[cost.variables]
        ties = np.arange(len(border.errors))
        information[ties, ties] -= prior.information[border.errors]
        pull[ties] -= prior.pull[border.errors] - prior.information[border.errors] * step[border.errors]

        # Points that are not sent are marginalised out.
        sent, rest = slice(len(shared)), slice(len(shared), None)
        information += _ROUNDING * largest * np.eye(len(variables))
        through = np.linalg.solve(
            information[rest, rest] + P.anchor_weight * np.eye(len(variables) - len(shared)),
            information[rest, sent],
        ).T
        points = points[-border.shared_points :]
        return SlowMessage(
            np.array([point.frame for point in points]),
            np.array([border.tie_digest(point.conducting) for point in points]),
            errors[border.errors],
            np.array([point.voltage[border.columns] for point in points]),
            pull[sent] - through @ pull[rest],
            self._loosened(information[sent, sent] - through @ information[rest, sent], len(ties)),
        ).packed()

    def _loosened(self, information: Floats, first_voltage: int) -> Floats:
        """Claim no more of the voltages' common size and angle than a few areas like this one know.

        Where areas form loops, belief propagation counts that knowledge again on every lap, and grows
        sure of its first guess. The pull stays as it is, so the areas still settle on the joint optimum.
        """
        rows = self.rows
        shares = rows.declared_errors()[: 2 * rows.channels.stop : 2][rows.model.is_voltage]
        most = P.areas_counted * max(
            np.sum(shares**-2.0) / self.learnt.scales[TRANSFORMERS], P.held_class_share**-2
        )
        for part in range(2):
            common = slice(first_voltage + part, None, 2)
            along = information[:, common].sum(axis=1)
            information = information - np.outer(along, along) / (most + along[common].sum())
        return information


def widened(variance: Floats, residual: Floats) -> Floats:
    """A heavy tail: far out, a residual's pull falls as it grows."""
    return np.maximum(variance, (residual / P.tail_sigmas) ** 2)


def _stacked(blocks: list[sp.csr_array], shift: int, columns: int) -> sp.csr_array:
    """Blocks of one pattern below each other, each `shift` columns to the right of the last."""
    first, counts = blocks[0], np.arange(len(blocks))[:, None]
    starts = np.r_[(first.indptr[:-1] + first.nnz * counts).ravel(), first.nnz * len(blocks)]
    structure = (
        np.concatenate([block.data for block in blocks]),
        (first.indices + shift * counts).ravel(),
        starts,
    )
    return sp.csr_array(structure, (len(starts) - 1, columns))


def _voltage_gains_by_branch(rows: Rows) -> tuple[Ints, Ints]:
    """Pairs of errors that share no row, yet are easily taken for each other."""
    channel = np.full(rows.columns, -1)
    voltages = np.flatnonzero(rows.model.is_voltage)
    channel[rows.channel_column[voltages]] = voltages
    branch, end = np.nonzero(channel[rows.model.branch_ends] >= 0)
    gains = both_indices(channel[rows.model.branch_ends[branch, end]])
    errors = 2 * rows.channels.stop + 3 * np.repeat(branch, 2)[:, None] + np.arange(3)
    return np.repeat(gains, 3), errors.ravel()


def _rivals(inverse: _Inverse, errors: int) -> tuple[Ints, Floats]:
    count = np.searchsorted(inverse.keys, errors * inverse.size)
    one, other = np.divmod(inverse.keys[:count], inverse.size)
    correlation = inverse.values[:count] / np.sqrt(inverse.diagonal[one] * inverse.diagonal[other])
    one, other, correlation = np.r_[one, other], np.r_[other, one], np.tile(correlation * (one != other), 2)
    order = np.lexsort((np.abs(correlation), one))
    best = order[np.searchsorted(one[order], np.arange(errors), side="right") - 1]
    return np.where(correlation[best] != 0, other[best], -1), np.clip(correlation[best], -1, 1)
