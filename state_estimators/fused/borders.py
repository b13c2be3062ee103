"""What an area and its neighbours tell each other: one message each way a frame.

It holds the sender's own estimate of the ends of their tie lines, with its covariance. Its notes say
whether the sender saw a disturbance begin in this frame, and how far its estimate would move if it
took the frame at face value. An area that saw nothing may be a frame behind one that did: it may have
averaged the edge of the disturbance away, or taken it for an outlier. The notes let each side make up
for that, for itself and for the other, without a second exchange.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from grid_math.compiled import kernels_in
from state_estimators.fused.modes import Modes
from state_estimators.protocol import AreaModel, Boundary, Floats, Ints

kernel = kernels_in("state_estimators.compiled.borders")

# Hidden directions are told as vaguer still, so that the area's own guess outweighs a neighbour's.
HIDDEN_WHEN_TOLD = 1000.0
LARGEST_PU, LARGEST_VARIANCE = 100.0, 1e10  # in a message
FACE_VALUE_DOUBT = 0.25  # the share of its square that a move to face value adds to the covariance
SHARED_JUMP_SIGMAS, SHARED_JUMP_BELIEF = 4.0, 0.8  # short of 1, as two outliers may happen to match


@dataclass(slots=True, eq=False)
class Opinion:
    """One area's estimate of some real and imaginary parts of this area's voltages."""

    area: str
    parts: Ints
    state: Floats
    covariance: Floats
    onset: float  # its belief, from 0 to 1, that a disturbance began in this frame
    face_value: Floats  # what to add to the state for this frame's least-squares solution

    def catch_up(self, onset: float, frame_covariance: Floats) -> None:
        """Allow for a disturbance that another area believes in this much."""
        missed = max(onset - self.onset, 0.0) ** 2
        noise = frame_covariance[np.ix_(self.parts, self.parts)]
        noise += FACE_VALUE_DOUBT * np.outer(self.face_value, self.face_value)
        self.state = self.state + missed * self.face_value
        self.covariance = self.covariance + missed * noise


def shared_onset(own: Opinion, others: list[Opinion], voltage_sigma: float) -> float:
    """The strongest belief in an onset: any area's own, or that of two which overruled the same jump."""
    onset = own.onset
    for other in others:
        onset = max(onset, other.onset)
        theirs = other.face_value
        least = (SHARED_JUMP_SIGMAS * voltage_sigma) ** 2 * len(theirs) / 2
        if (their_square := theirs.dot(theirs)) > least:
            ours = own.face_value[other.parts]
            alike = min(their_square, ours.dot(ours)) - 2 * np.square(ours - theirs).sum()
            onset = max(onset, SHARED_JUMP_BELIEF * min(float(alike / least) - 1, 1))
    return onset


class Borders:
    def __init__(self, model: AreaModel) -> None:
        self._told = {link.neighbour: _parts(np.r_[link.own, link.far]) for link in model.links}
        self._heard = {link.neighbour: _parts(np.r_[link.far, link.own]) for link in model.links}

    def tell(self, own: Opinion, modes: Modes) -> dict[str, Boundary]:
        """The covariance must be exactly symmetric, and leave out the hidden directions."""
        return {name: _share(own, modes, parts) for name, parts in self._told.items()}

    def read(self, heard: Mapping[str, Boundary]) -> tuple[list[Opinion], list[str]]:
        """The well-formed messages, and the senders of the others."""
        opinions, malformed = [], []
        for name, parts in self._heard.items():
            if (message := heard.get(name)) is None:
                continue
            vectors, matrices, notes = message.vectors, message.matrices, message.notes
            size = len(parts)
            shapes = vectors.shape, matrices.shape, notes.shape
            if shapes == ((1, size), (1, size, size), (size + 1,)) and _is_in_range(message, size):
                opinions.append(Opinion(name, parts, vectors[0], matrices[0], notes.item(0), notes[1:]))
            else:
                malformed.append(name)
        return opinions, malformed


@kernel
def _share(own: Opinion, modes: Modes, parts: Ints) -> Boundary:
    cells = (len(own.state) * parts[:, None] + parts)[None]
    covariance = own.covariance.take(cells) + HIDDEN_WHEN_TOLD * modes.hidden_covariance.take(cells)
    return Boundary(own.state[parts][None], covariance, np.concatenate([[own.onset], own.face_value[parts]]))


@kernel
def _is_in_range(message: Boundary, size: int) -> bool:
    vectors, matrices, notes = message.vectors, message.matrices, message.notes
    return bool(
        np.vdot(vectors, vectors) + np.vdot(notes, notes) < size * LARGEST_PU**2
        and np.vdot(matrices, matrices) < LARGEST_VARIANCE**2
        and 0 <= notes.item(0) <= 1
    )


def _parts(columns: Ints) -> Ints:
    return (2 * columns[:, None] + np.arange(2)).ravel()
