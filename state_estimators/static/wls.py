"""Weighted least squares over a window, and what every estimator without a prior shares with it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from grid_math.hermitian import circular
from grid_math.sparse_gain import GainFactor, SparseGain, SparseProduct
from state_estimators.common.coverage import PATTERNS_KEPT, UNKNOWN_VARIANCE, Coverage, Staleness
from state_estimators.common.frame_window import Arrays, FrameWindow, saved
from state_estimators.common.residual_check import ResidualCheck
from state_estimators.common.settings import settle
from state_estimators.protocol import (
    AreaModel,
    BadDatum,
    Boundary,
    Complexes,
    Estimate,
    Floats,
    Frame,
    Options,
)


@dataclass(frozen=True, eq=False)
class Normal:
    """The normal equations for one count of how often each channel is present in the window."""

    factor: GainFactor
    prior: Floats  # (buses,) the weight that holds an unmeasured bus at its last value
    any_prior: bool
    covariance: Floats  # (buses, 2, 2), read-only


class Fit(NamedTuple):
    voltage: Complexes
    covariance: Floats
    bad_data: tuple[BadDatum, ...] = ()


class StaticEstimator(ABC):
    """One state for the window, from the window's measurements alone."""

    default_window: ClassVar[int] = 3
    robust: ClassVar[bool] = True

    def __init__(self, model: AreaModel, options: Options) -> None:
        settings = settle(options, window=self.default_window)
        buses = model.own_count
        self._model = model
        self._window = FrameWindow(settings.window, len(model.sigma))
        self._gain = SparseGain(model.h)
        self._weights = model.sigma**-2.0
        self._h = SparseProduct(model.h)
        self._weighted_adjoint = SparseProduct(self._gain.adjoint * self._weights)
        self._coverage = Coverage(model)
        self._staleness = Staleness(buses, model.rate)
        self._check = ResidualCheck(model, remembers=settings.window > 1, robust=self.robust)
        self._normal = lru_cache(PATTERNS_KEPT)(self._factorise)
        self._voltage = np.ones(buses, complex)
        self._seen_covariance = np.zeros((buses, 2, 2))  # as of the last frame that measured each bus
        self._closed = model.branch_in_service

    @abstractmethod
    def _fit(self, normal: Normal, voltage: Complexes) -> Fit:
        """The method's own estimate, given the least-squares one."""

    def update(self, frame: Frame) -> Mapping[str, Boundary]:
        self._window.push(frame)
        self._closed = frame.closed
        return {}

    def estimate(self, heard: Mapping[str, Boundary]) -> Estimate:
        phasors, present = self._window.phasors, self._window.present
        alone = len(phasors) == 1
        normal = self._normal((present if alone else present.sum(axis=0, dtype=np.uint8)).tobytes())
        pull = self._weighted_adjoint.times(phasors[0] if alone else phasors.sum(axis=0))
        if normal.any_prior:
            pull += normal.prior * self._voltage
        fit = self._fit(normal, normal.factor.solve(pull))
        self._voltage, covariance = fit.voltage, fit.covariance

        cover = self._coverage.of(present[-1], self._closed)
        widening = self._staleness.advance(cover)
        if widening is not None:
            covariance = np.where(cover.unseen[:, None, None], self._seen_covariance, covariance)
        self._seen_covariance = covariance
        if widening is not None:
            covariance = covariance + circular(widening)
        residual = (phasors[-1] - self._h.times(fit.voltage)) * present[-1]
        quality = cover.grade(self._check.suspects(residual, least_squares=alone and not self.robust))
        return Estimate(fit.voltage, covariance, quality, bad_data=fit.bad_data)

    def _factorise(self, key: bytes) -> Normal:
        counts = np.frombuffer(key, np.uint8)
        prior = self._coverage.unseen(counts > 0) / UNKNOWN_VARIANCE
        factor = self._gain.factorise(counts * self._weights, prior)
        covariance = circular(factor.variance)
        covariance.flags.writeable = False
        return Normal(factor, prior, bool(prior.any()), covariance)

    def snapshot(self) -> dict[str, NDArray[Any]]:
        return self._window.snapshot() | {
            "voltage": self._voltage,
            "covariance": self._seen_covariance,
            "unseen_frames": self._staleness.frames,
        }

    def restore(self, arrays: Arrays) -> None:
        self._window, self._voltage, self._seen_covariance, self._staleness.frames = (
            self._window.restored(arrays),
            saved(arrays, "voltage", self._voltage),
            saved(arrays, "covariance", self._seen_covariance),
            saved(arrays, "unseen_frames", self._staleness.frames),
        )


class Wls(StaticEstimator):
    """Minimises Σ‖z_k − Hx‖² in R⁻¹."""

    default_window = 1
    robust = False

    def _fit(self, normal: Normal, voltage: Complexes) -> Fit:
        return Fit(voltage, normal.covariance)
