"""Carries an estimator's slow jobs to the driver and back, and its calibration over restarts."""

from collections.abc import Callable
from concurrent.futures import Future

from state_estimators.protocol import Calibrating, Calibration, Estimator, Job

Submit = Callable[[Job], Future[object]]


def run_at_once(job: Job) -> Future[object]:
    """For drivers that keep no deadline."""
    future: Future[object] = Future()
    future.set_result(job())
    return future


class SlowLoop:
    """Does nothing for an estimator that has no slow loop."""

    def __init__(self, submit: Submit) -> None:
        self._submit = submit
        self._estimator: Calibrating | None = None
        self._running: Future[object] | None = None

    def serve(self, estimator: Estimator) -> None:
        """Take up a new estimator, which inherits what the last one learnt."""
        learnt = self.calibration()
        self._estimator = estimator if isinstance(estimator, Calibrating) else None
        self._running = None
        if learnt:
            self.recall(learnt)

    def turn(self) -> None:
        """Between frames. Never waits."""
        if self._estimator is None:
            return
        if self._running is None and (job := self._estimator.take_job()):
            self._running = self._submit(job)
        if self._running and self._running.done():
            self._estimator.finish_job(None if self._running.exception() else self._running.result())
            self._running = None

    def calibration(self) -> Calibration | None:
        return self._estimator.calibration() if self._estimator else None

    def recall(self, calibration: Calibration) -> None:
        if self._estimator:
            self._estimator.recall(calibration)
