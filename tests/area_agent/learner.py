"""The least method with a slow loop. It learns that every channel reads 1 % high, a little at each turn."""

from functools import partial

import numpy as np

from state_estimators.methods import Method
from state_estimators.protocol import Boundary, Calibration, Estimate, ModelError


def calibration_of(model, turns, frame=0):
    channels, branches, plate = len(model.channel_names), len(model.branch_names), model.nameplate
    return Calibration(
        area=model.name,
        frame=frame,
        channels=model.channel_names,
        gain=np.full(channels, 1 + 0.01 * turns / (turns + 1), complex),
        gain_std=np.full((channels, 2), 0.002 / (turns + 1)),
        gain_declared=np.full(channels, 0.002),
        white_noise=np.full(channels, np.nan),
        branches=model.branch_names,
        nameplate=np.column_stack([plate.impedance.real, plate.impedance.imag, plate.charging.imag]),
        branch_error=np.zeros((branches, 3)),
        branch_std=np.tile(plate.branch_share, (branches, 1)),
        branch_declared=plate.branch_share,
        rival=np.full(2 * channels + 3 * branches, -1),
        rival_correlation=np.zeros(2 * channels + 3 * branches),
        model_digest=repr(plate.impedance.sum()),
        horizon={"turns": np.array(turns)},
    )


def one_more(turns):
    return turns + 1


class Learner:
    """Its estimate is 1 pu plus a millionth for each turn, so that a report shows what it knows."""

    distributed = True

    def __init__(self, model, options):
        self.model, self.turns, self.frame, self.learnt = model, 0, None, None

    def update(self, frame):
        self.frame = frame.number
        return {link.neighbour: Boundary(np.empty((0, 0)), np.empty((0, 0, 0))) for link in self.model.links}

    def estimate(self, heard):
        columns = len(self.model.buses)
        return Estimate(np.full(columns, 1 + 1e-6 * self.turns, complex), np.tile(np.eye(2), (columns, 1, 1)))

    def take_job(self):
        return partial(one_more, self.turns) if self.frame and self.frame % 3 == 0 else None

    def finish_job(self, result):
        if result:
            self.turns, self.learnt = result, calibration_of(self.model, result, self.frame)

    def calibration(self):
        return self.learnt

    def recall(self, calibration):
        if calibration.horizon.get("turns", 0) < 0:
            raise ModelError("its turns are negative", "")
        self.turns, self.learnt = round(0.002 / calibration.gain_std.min(initial=0.002)) - 1, calibration


LEARNER = Method("learner", Learner, distributed=True)
