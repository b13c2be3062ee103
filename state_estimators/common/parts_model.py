"""The measurement model in real numbers, for methods that treat real and imaginary parts apart."""

import numpy as np
import scipy.sparse as sp

from grid_math.hermitian import split
from grid_math.sparse_gain import SparseGain
from state_estimators.common.frame_window import FrameWindow
from state_estimators.protocol import AreaModel, Floats


class PartsModel:
    """States are [real parts; imaginary parts] of the buses, and measurements likewise of the channels."""

    def __init__(self, model: AreaModel) -> None:
        h = model.h.tocoo()
        channels, buses = h.shape
        # Zeros are kept, so that the gain's pattern joins the two parts of every bus.
        rows = np.r_[h.row, h.row, h.row + channels, h.row + channels]
        columns = np.r_[h.col, h.col + buses, h.col, h.col + buses]
        values = np.r_[h.data.real, -h.data.imag, h.data.imag, h.data.real]
        self.h = sp.csr_array((values, (rows, columns)), shape=(2 * channels, 2 * buses))
        self.gain = SparseGain(self.h)
        self.sigma = np.tile(model.sigma, 2)
        # Index pairs that pick each bus's 2 x 2 block out of a covariance.
        both = np.arange(buses)[:, None] + [0, buses]
        self.bus_blocks = both[:, :, None], both[:, None, :]

    def inverse_sigma(self, window: FrameWindow) -> Floats:
        """(frames, parts), zero where missing."""
        return np.tile(window.present, 2) / self.sigma

    def residuals(self, window: FrameWindow, states: Floats) -> Floats:
        """(frames, parts), from one state or one for each frame; meaningless where missing."""
        return split(window.phasors) - (self.h @ states.T).T
