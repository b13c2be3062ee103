"""What the partitioned methods tell their neighbours, and what they keep of the answers.

After frame t an area sends its estimates and covariances at its ends of the tie lines, one block for
each of the frames t−N+1 … t (`mpmhe` has one state and sends one block). The receiver carries the last
block on to the end of its next window: the estimate stays, and the covariance grows by Q a frame.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from grid_math.hermitian import complex_form, real_form, split
from state_estimators.common.coverage import NEVER, unseen_variance
from state_estimators.common.frame_window import Arrays
from state_estimators.protocol import AreaModel, Bools, Boundary, Complexes, Floats, Ints

# A neighbour is set aside when it is this far from the area's own measurements, after allowing for
# the deviations of both and for how far an honest filter may trail a moving grid.
_CONTRADICTION_PU = 0.2
_CONTRADICTION_SIGMAS = 6.0
_LARGEST_VOLTAGE, _LARGEST_VARIANCE = 1e3, 1e12
_NO_NOTES = np.empty(0)
_USEFUL_VARIANCE = 0.05**2  # a far bus known no better than this counts as not given


class Witness(NamedTuple):
    """The far buses as the area's own measurements alone see them."""

    voltage: Complexes  # (far buses,)
    variance: Floats  # infinite where no tie-line current was measured
    motion: Complexes  # (own buses,) how far a sluggish filter would now be behind


@dataclass(eq=False)
class _Neighbour:
    name: str
    own: Ints
    far: Ints  # positions among the far buses
    matrices: bytes = b""  # as last heard and used; empty while it is not in use
    contradicted: bool = False


class Neighbours:
    def __init__(self, model: AreaModel, window: int, blocks: int, process_noise: float) -> None:
        far = len(model.buses) - model.own_count
        self._links = [_Neighbour(k.neighbour, k.own, k.far - model.own_count) for k in model.links]
        # The far buses that one of this area's own currents leads to. Only those can be checked, or do harm.
        self._watched = np.isin(np.arange(far) + model.own_count, model.h.indices)
        self._calm_pu = np.where(self._watched, _CONTRADICTION_PU, _LARGEST_VOLTAGE)
        self._blocks, self._process_noise, self._rate = blocks, process_noise, model.rate
        self._block_of_frame = np.minimum(np.arange(window), blocks - 1)
        self._growth = (np.arange(window) - self._block_of_frame)[:, None, None] * process_noise
        self._newest = max(window - 2, 0)  # where the frame just heard stands in the next window
        # Messages hold real parts, then imaginary parts; complex arrays interleave them.
        parts = [np.r_[2 * link.far, 2 * link.far + 1] for link in self._links]
        self._incoming = np.argsort(np.concatenate([np.zeros(0, np.int64), *parts]))
        self._outgoing = [np.r_[2 * link.own, 2 * link.own + 1] for link in self._links]
        self._told: tuple[Complexes | None, list[Floats]] = (None, [])
        self._said = np.ones((blocks, far), complex)
        self._held, self._held_variance = np.ones(far, complex), np.zeros(far)
        self._silent_frames = np.full(far, NEVER)

        self.voltage = self._said[self._block_of_frame]  # (window, far buses) ŷ
        self.covariance = np.zeros((window, far, far), complex)  # Π^y
        self.used: Bools = np.zeros(far, bool)
        self.known: Bools = np.zeros(far, bool)  # used, and measured by its owner
        self.version = 0  # changes whenever `covariance` or `used` does
        self._variance = np.zeros(far)
        self._all_known = not far

    def tell(self, states: Complexes, covariance: Complexes) -> dict[str, Boundary]:
        """`states` is (blocks, own buses); `covariance` is that of the first of them."""
        if covariance is not self._told[0]:
            growth = np.arange(self._blocks)[:, None, None] * self._process_noise
            shares = [covariance[link.own[:, None], link.own] for link in self._links]
            self._told = covariance, [real_form(share + growth * np.eye(len(share))) for share in shares]
        parts = np.ascontiguousarray(states).view(np.float64)
        return {
            link.name: Boundary(parts.take(columns, 1), matrices, _NO_NOTES)
            for link, columns, matrices in zip(self._links, self._outgoing, self._told[1], strict=True)
        }

    def hear(self, heard: Mapping[str, Boundary], witness: Witness) -> tuple[str, ...]:
        """Keep what is fit to use in the next frame. Return the neighbours that were set aside."""
        if not self._links:
            return ()
        fit = {k.name: heard[k.name] for k in self._links if self._is_well_shaped(k, heard.get(k.name))}
        said = self._gather(fit)
        calm = np.count_nonzero(np.abs(said - witness.voltage) < self._calm_pu) == said.size
        for link in self._links:
            message = fit.get(link.name)
            if message is not None and (link.contradicted or not calm):
                self._judge(link, message, said, witness)
            if message is None or link.contradicted or not self._adopt(link, message.matrices):
                self._drop(link)
        self._said = said if self._all_known else np.where(self.used, said, self._said)
        self.voltage = self._said.take(self._block_of_frame, 0)
        if self._all_known:
            return ()
        return tuple(link.name for link in self._links if not link.matrices and link.name in heard)

    def far_estimate(self, witness: Witness) -> tuple[Complexes, Floats]:
        """Voltage and variance: the neighbour's, or else by the tie line's current, or else the last one."""
        voltage, variance = self._said[-1], self._variance
        if self._all_known:
            self._held, self._held_variance = voltage, variance
            self._silent_frames.fill(0)
            return voltage, variance
        self._silent_frames = np.where(self.used, 0, self._silent_frames + 1)
        voltage = np.where(self.used, voltage, self._held)
        variance = np.where(self.used, variance, self._held_variance)
        witnessed = ~self.known & (witness.variance < variance + self._unseen_variance())
        self._silent_frames[witnessed] = 0
        self._held = np.where(witnessed, witness.voltage, voltage)
        self._held_variance = np.where(witnessed, witness.variance, variance)
        return self._held, self._held_variance + self._unseen_variance()

    def _unseen_variance(self) -> Floats:
        return unseen_variance(self._silent_frames, self._rate)

    def _is_well_shaped(self, link: _Neighbour, message: Boundary | None) -> bool:
        size = 2 * len(link.far)
        return (
            message is not None
            and message.vectors.shape == (self._blocks, size)
            and message.matrices.shape == (self._blocks, size, size)
        )

    def _gather(self, fit: Mapping[str, Boundary]) -> Complexes:
        vectors = [
            fit[link.name].vectors if link.name in fit else np.zeros((self._blocks, 2 * len(link.far)))
            for link in self._links
        ]
        return np.concatenate(vectors, 1, dtype=np.float64).take(self._incoming, 1).view(np.complex128)

    def _judge(self, link: _Neighbour, message: Boundary, said: Complexes, witness: Witness) -> None:
        own_variance = witness.variance[link.far]
        claimed = np.abs(message.matrices[-1].diagonal()[: len(link.far)])
        lag = np.abs(witness.motion).max(initial=0)
        gate = _CONTRADICTION_PU + lag + _CONTRADICTION_SIGMAS * np.sqrt(own_variance + claimed)
        distance = np.abs(said[:, link.far] - witness.voltage[link.far])
        if not (distance <= np.minimum(gate, _LARGEST_VOLTAGE)).all():
            link.contradicted = True
        elif np.isfinite(own_variance).any() or not self._watched[link.far].any():
            link.contradicted = False  # a frame without evidence clears nobody

    def _adopt(self, link: _Neighbour, matrices: Floats) -> bool:
        key = matrices.tobytes()
        if key == link.matrices:
            return True
        if not np.abs(matrices).max() < _LARGEST_VARIANCE:
            return False
        blocks = complex_form(matrices)
        try:
            np.linalg.cholesky(blocks)
        except np.linalg.LinAlgError:
            return False
        window = blocks[self._block_of_frame] + self._growth * np.eye(len(link.far))
        self.covariance[:, link.far[:, None], link.far] = window
        self._mark(link, key, window[self._newest].diagonal().real)
        return True

    def _drop(self, link: _Neighbour) -> None:
        if link.matrices:
            self._mark(link, b"", np.inf)

    def _mark(self, link: _Neighbour, key: bytes, variance: Floats | float) -> None:
        link.matrices = key
        self._variance = self._variance.copy()
        self._variance[link.far] = variance
        self.used[link.far] = bool(key)
        self.known[link.far] = variance < _USEFUL_VARIANCE
        self._all_known = bool(self.known.all())
        self.version += 1

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """The messages in use."""
        arrays = {}
        for number, link in enumerate(self._links):
            if link.matrices:
                size = 2 * len(link.far)
                arrays[f"vectors_{number}"] = split(self._said[:, link.far])
                arrays[f"matrices_{number}"] = np.frombuffer(link.matrices).reshape(-1, size, size)
        return arrays

    def restore(self, arrays: Arrays) -> None:
        """Hears the saved messages again. Any that does not fit counts as silence."""
        heard = {
            link.name: Boundary(arrays[f"vectors_{number}"], arrays[f"matrices_{number}"])
            for number, link in enumerate(self._links)
            if f"vectors_{number}" in arrays and f"matrices_{number}" in arrays
        }
        self.hear(heard, Witness(self._held, np.full(len(self._held), np.inf), np.zeros(0, complex)))
