"""What an area and its neighbours tell each other: one message each way a frame.

It holds the sender's own estimate of the ends of their tie lines, with its covariance. Its notes say
whether the sender saw a disturbance begin in this frame, and how far its estimate would move if it
took the frame's static solution. An area that saw nothing may be a frame behind one that did: it may have
averaged the edge of the disturbance away, or taken it for an outlier. The notes let each side make up
for that, for itself and for the other, without a second exchange.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from state_estimators.fused.local.coordinates import Coordinates
from state_estimators.fused.parameters import TUNING
from state_estimators.protocol import AreaModel, Boundary, Floats, Ints


@dataclass(slots=True, eq=False)
class BoundaryEstimate:
    """One area's estimate of some real and imaginary parts of this area's voltages."""

    area: str
    parts: Ints
    state: Floats
    covariance: Floats
    onset: float  # its belief, from 0 to 1, that a disturbance began in this frame
    to_static: Floats  # what to add to the state for this frame's least-squares solution

    def catch_up(self, onset: float, frame_covariance: Floats) -> None:
        """Allow for a disturbance that another area believes in this much."""
        missed = max(onset - self.onset, 0.0) ** 2
        noise = frame_covariance[np.ix_(self.parts, self.parts)]
        noise += TUNING.catch_up_doubt * np.outer(self.to_static, self.to_static)
        self.state = self.state + missed * self.to_static
        self.covariance = self.covariance + missed * noise


def shared_onset(own: BoundaryEstimate, others: list[BoundaryEstimate], voltage_sigma: float) -> float:
    """The strongest belief in an onset: any area's own, or that of two which overruled the same jump."""
    onset = own.onset
    for other in others:
        onset = max(onset, other.onset)
        theirs = other.to_static
        least = (TUNING.shared_jump_sigmas * voltage_sigma) ** 2 * len(theirs) / 2
        if (their_square := theirs.dot(theirs)) > least:
            ours = own.to_static[other.parts]
            alike = min(their_square, ours.dot(ours)) - 2 * np.square(ours - theirs).sum()
            onset = max(onset, TUNING.shared_jump_belief * min(float(alike / least) - 1, 1))
    return onset


class Exchange:
    def __init__(self, model: AreaModel) -> None:
        self._voltage_sigma = float(model.sigma[model.is_voltage].max(initial=0))
        self._told = {link.neighbour: _parts(np.r_[link.own, link.far]) for link in model.links}
        self._heard = {link.neighbour: _parts(np.r_[link.far, link.own]) for link in model.links}
        self._notes = {name: np.r_[-1, parts] for name, parts in self._told.items()}
        size = 2 * len(model.buses)
        self._cells = {name: (size * parts[:, None] + parts)[None] for name, parts in self._told.items()}

    def tell(
        self, own: BoundaryEstimate, coordinates: Coordinates, ties: Mapping[str, bytes]
    ) -> dict[str, Boundary]:
        """The covariance must be exactly symmetric, and leave out the unobservable directions."""
        covariance, notes = own.covariance, np.concatenate([own.to_static, [own.onset]])
        if not coordinates.all_observable:
            covariance = covariance + TUNING.told_unobservable_factor * coordinates.unobservable_covariance
        # The covariance is linear in the error of the area's angle. The square of that error, which it
        # leaves out, matters where precise currents fix differences of voltage more sharply still.
        neglected = min(coordinates.angle_unit, self._voltage_sigma) ** 4 - coordinates.strength.item(0) ** -2
        if neglected > 0 and coordinates.size:
            covariance = covariance + neglected * np.eye(len(covariance))
        return {
            name: Boundary(
                own.state[parts][None],
                covariance.take(self._cells[name]),
                notes[self._notes[name]],
                ties[name],
            )
            for name, parts in self._told.items()
        }

    def read(self, heard: Mapping[str, Boundary]) -> tuple[list[BoundaryEstimate], list[str]]:
        """The well-formed messages, and the senders of the others."""
        estimates, malformed = [], []
        for name, parts in self._heard.items():
            if (message := heard.get(name)) is None:
                continue
            vectors, matrices, notes = message.vectors, message.matrices, message.notes
            size = len(parts)
            shapes = vectors.shape, matrices.shape, notes.shape
            if shapes == ((1, size), (1, size, size), (size + 1,)) and _is_in_range(message, size):
                estimates.append(
                    BoundaryEstimate(name, parts, vectors[0], matrices[0], notes.item(0), notes[1:])
                )
            else:
                malformed.append(name)
        return estimates, malformed


def _is_in_range(message: Boundary, size: int) -> bool:
    vectors, matrices, notes = message.vectors, message.matrices, message.notes
    return bool(
        np.vdot(vectors, vectors) + np.vdot(notes, notes) < size * TUNING.largest_told_pu**2
        and np.vdot(matrices, matrices) < TUNING.largest_told_variance_pu**2
        and 0 <= notes.item(0) <= 1
    )


def _parts(columns: Ints) -> Ints:
    return (2 * columns[:, None] + np.arange(2)).ravel()
