"""Joining the neighbours' estimates of the shared buses to the area's own.

A neighbour's estimate comes from its own PMUs alone, so its error is independent of this area's, and
it enters as one more measurement of the shared buses. The result goes out and is never filtered.

A neighbour that differs by more than both covariances allow loses weight smoothly, and the variance
grows by what was at stake. It is *contradicted*, and has no weight at all, once the difference is also
more than the declared accuracy of the instruments explains.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from state_estimators.fused.modes import Modes
from state_estimators.protocol import AreaModel, Boundary, Complexes, Floats, Ints

# Hidden directions are told as vaguer still, so that the area's own guess outweighs a neighbour's.
HIDDEN_WHEN_TOLD = 1000.0
LARGEST_PU, LARGEST_VARIANCE = 100.0, 1e10  # in a message
SUSPECT_SQUARE = 25.0  # the χ² at which a neighbour starts to lose weight, beside 2 for each number compared
CONTRADICTED_AT = 3.0  # times that
INSTRUMENT_SQUARE = 25.0  # the χ² that also contradicts when one frame's declared noise is allowed for


@dataclass(slots=True, eq=False)
class Report:
    """A neighbour's estimate, set against the area's own."""

    neighbour: str
    parts: Ints  # places in the area's real state
    difference: Floats
    covariance: Floats

    @property
    def suspect_square(self) -> float:
        return SUSPECT_SQUARE + 2 * len(self.parts)


@dataclass(slots=True, eq=False)
class Fusion:
    voltage: Complexes
    covariance: Floats
    agreeing: list[Report]
    contradicted: list[Report]
    malformed: list[str]


class Borders:
    def __init__(self, model: AreaModel) -> None:
        self._told = {link.neighbour: _parts(np.r_[link.own, link.far]) for link in model.links}
        self._heard = {link.neighbour: _parts(np.r_[link.far, link.own]) for link in model.links}
        size = 2 * len(model.buses)
        self._cells = {name: (size * parts[:, None] + parts)[None] for name, parts in self._told.items()}

    def tell(self, voltage: Complexes, covariance: Floats, modes: Modes) -> dict[str, Boundary]:
        """`covariance` must be exactly symmetric, and leave out the hidden directions."""
        if modes.hidden.size:
            covariance = covariance + HIDDEN_WHEN_TOLD * modes.hidden_covariance
        state = voltage.view(float)
        return {
            name: Boundary(state[parts][None], covariance.take(self._cells[name]), _NO_NOTES)
            for name, parts in self._told.items()
        }

    def fuse(
        self, voltage: Complexes, covariance: Floats, modes: Modes, heard: Mapping[str, Boundary]
    ) -> Fusion:
        """`covariance` includes the hidden directions."""
        state = voltage.view(float)
        reports, malformed = [], []
        for name, parts in self._heard.items():
            if (message := heard.get(name)) is None:
                continue
            if _is_well_formed(message, len(parts)):
                reports.append(Report(name, parts, message.vectors[0] - state[parts], message.matrices[0]))
            else:
                malformed.append(name)
        if not reports:
            return Fusion(voltage, covariance, [], [], malformed)

        shift, reduced, square = _join(covariance, reports)
        # No neighbour's χ² exceeds that of all together, so on most frames this one test clears them all.
        weights = [1.0 if square <= r.suspect_square else _weight(covariance, modes, r) for r in reports]
        agreeing = [report for report, weight in zip(reports, weights, strict=True) if weight]
        contradicted = [report for report, weight in zip(reports, weights, strict=True) if not weight]
        if min(weights) < 1:
            widened = [_widen(covariance, r, w) for r, w in zip(reports, weights, strict=True) if w]
            shift, reduced, _ = _join(covariance, widened)
            at_stake = _join(covariance, agreeing)[0] - shift
            reduced = reduced + np.outer(at_stake, at_stake)
        return Fusion((state + shift).view(complex), reduced, agreeing, contradicted, malformed)


_NO_NOTES = np.empty(0)


def _parts(columns: Ints) -> Ints:
    return (2 * columns[:, None] + np.arange(2)).ravel()


def _is_well_formed(message: Boundary, size: int) -> bool:
    return bool(
        message.vectors.shape == (1, size)
        and message.matrices.shape == (1, size, size)
        and np.vdot(message.vectors, message.vectors) < size * LARGEST_PU**2
        and np.vdot(message.matrices, message.matrices) < LARGEST_VARIANCE**2
    )


def whiten(covariance: Floats, reports: list[Report], directions: Floats) -> Floats | None:
    """The shared parts of each row of `directions`, then the differences, all times L⁻ᵀ.

    LLᵀ is the covariance of the differences. None if that is not positive definite.
    """
    parts = np.concatenate([report.parts for report in reports])
    total = covariance.take(parts, axis=0).take(parts, axis=1)
    rows = np.empty((len(directions) + 1, len(parts)), order="F")
    rows[:-1] = directions.take(parts, axis=1)
    start = 0
    for report in reports:
        block = slice(start, start + len(report.parts))
        total[block, block] += report.covariance
        rows[-1, block] = report.difference
        start = block.stop
    # Rounding in the vague directions must not pass for knowledge in the sharp ones.
    total.ravel()[:: start + 1] *= 1 + 1e-13
    root, failed = dpotrf(total.T, 1, 0, 1)
    return None if failed else dtrsm(1.0, root, rows, 1, 1, 1, 0, 1)


def _join(covariance: Floats, reports: list[Report]) -> tuple[Floats, Floats, float]:
    """The Kalman update: the change of the state, its new covariance, and the χ² of the differences."""
    whitened = whiten(covariance, reports, covariance) if reports else None
    if whitened is None:
        return np.zeros(len(covariance)), covariance, np.inf
    products = whitened.dot(whitened.T)
    return products[-1, :-1], covariance - products[:-1, :-1], float(products[-1, -1])


def _square(covariance: Floats, report: Report) -> float:
    whitened = whiten(covariance, [report], covariance[:0])
    return np.inf if whitened is None else float(np.vdot(whitened, whitened))


def _weight(covariance: Floats, modes: Modes, report: Report) -> float:
    excess = _square(covariance, report) / report.suspect_square
    if excess <= 1:
        return 1.0
    beyond_instruments = _square(covariance + modes.frame_covariance, report) / INSTRUMENT_SQUARE
    contradiction = min(excess / CONTRADICTED_AT, beyond_instruments)
    return min(max(2 * (1 - contradiction), 0.0), 1.0) / excess


def _widen(covariance: Floats, report: Report, weight: float) -> Report:
    own = covariance[np.ix_(report.parts, report.parts)]
    return replace(report, covariance=report.covariance + (1 / weight - 1) * (own + report.covariance))
