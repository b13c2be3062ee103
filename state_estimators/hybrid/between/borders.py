"""What an area shares with one neighbour, in an order that both know, and the slow loop's message on it."""

import zlib
from dataclasses import dataclass

import numpy as np

from state_estimators.common.switching import tie_lines
from state_estimators.hybrid.model.equations import both_indices
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.protocol import Bools, Complexes, Floats, Ints, ModelError


@dataclass(frozen=True, eq=False)
class Border:
    neighbour: str
    columns: Ints  # both ends of the tie lines, by rising bus number
    variables: Ints  # their magnitudes and angles
    ties: Ints  # branches
    errors: Ints  # the ties' R, X and B among the fixed errors
    taps: Ints  # of the ties that are transformers, among the area's taps

    def tie_digest(self, conducting: Bools) -> int:
        """Two areas that differ on which ties conducted at a point cannot both be right about it."""
        return zlib.crc32(conducting[self.ties].tobytes())

    @property
    def shared_points(self) -> int:
        return max(1, (P.message_variables - len(self.errors)) // len(self.variables))


def borders_of(rows: Rows) -> tuple[Border, ...]:
    model, borders = rows.model, []
    for link in model.links:
        columns = np.r_[link.own, link.far]
        columns, ties = columns[np.argsort(model.buses[columns])], tie_lines(model, link)
        if len(columns) > P.most_border_buses:
            raise ModelError(
                f"areas {model.name} and {link.neighbour} share {len(columns)} border buses, and a message "
                f"holds {P.most_border_buses}",
                "Join the two areas, or move their border to where fewer lines cross it",
            )
        errors = 2 * rows.channels.stop + (3 * ties[:, None] + np.arange(3)).ravel()
        taps = np.searchsorted(rows.tapped, ties[rows.nameplate.is_transformer[ties]])
        borders.append(Border(link.neighbour, columns, both_indices(columns), ties, errors, taps))
    return tuple(borders)


@dataclass(frozen=True, eq=False)
class SlowMessage:
    """The sender's cost near its own solution, ½ dᵀ information d - pullᵀ d, without what it was told.

    d holds the change of the ties' errors, then of each point's log border voltages.
    """

    frames: Ints  # (points,) oldest first
    tie_digests: Ints  # (points,)
    errors: Floats
    voltage: Complexes  # (points, border buses)
    pull: Floats
    information: Floats

    def packed(self) -> Floats:
        upper = self.information[np.triu_indices(len(self.pull))]
        voltage = self.voltage.ravel().view(float)
        return np.r_[len(self.frames), self.frames, self.tie_digests, self.errors, voltage, self.pull, upper]

    @staticmethod
    def unpacked(flat: Floats, border: Border) -> "SlowMessage | None":
        """None if it is not a sound message on this border."""
        if not len(flat) or not 1 <= flat[0] <= P.most_points:
            return None
        points = int(flat[0])
        size = len(border.errors) + points * len(border.variables)
        if len(flat) != 1 + 2 * points + 2 * size + size * (size + 1) // 2 or np.abs(flat).max() > 1e18:
            return None
        _, frames, digests, errors, voltage, pull, upper = np.split(
            flat, 1 + np.cumsum([0, points, points, len(border.errors), size - len(border.errors), size])
        )
        information = np.zeros((size, size))
        information[np.triu_indices(size)] = upper
        information += np.triu(information, 1).T
        voltages = voltage.copy().view(complex).reshape(points, -1)
        try:
            np.linalg.cholesky(information + P.anchor_weight / 2 * np.eye(size))
        except np.linalg.LinAlgError:
            return None
        is_sound = np.abs(voltages).min() > 0 and (np.diff(frames) > 0).all()
        names = frames.astype(np.int64), digests.astype(np.int64)
        return SlowMessage(*names, errors, voltages, pull, information) if is_sound else None

    @staticmethod
    def newest_frame(flat: Floats | None) -> float:
        """Names a packed message. 0 for none."""
        return (
            float(flat[int(flat[0])]) if flat is not None and len(flat) and 1 <= flat[0] < len(flat) else 0.0
        )


def semidefinite(matrix: Floats) -> Floats:
    """The nearest that is, where rounding has left a difference of two such matrices just short of it."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    root = vectors * np.sqrt(np.maximum(values, 0))
    return root @ root.T
