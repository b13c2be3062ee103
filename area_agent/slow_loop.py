"""Carries an estimator's slow jobs to the driver and back, and its calibration over restarts."""

from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from state_estimators.protocol import Calibrating, Calibration, Estimator, Job, ModelError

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
        self._told: Calibration | None = None

    @property
    def exists(self) -> bool:
        return self._estimator is not None

    def serve(self, estimator: Estimator) -> None:
        """Take up a new estimator, which inherits what the last one learnt."""
        learnt = self._retire()
        self._estimator = estimator if isinstance(estimator, Calibrating) else None
        self._inherit(learnt)

    def take_over(self, old: "SlowLoop") -> None:
        self._inherit(old._retire())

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

    def news(self) -> Calibration | None:
        """Each newer calibration, once."""
        told, self._told = self._told, self.calibration()
        return None if self._told is told else self._told

    def recall(self, calibration: Calibration) -> None:
        if self._estimator:
            self._estimator.recall(calibration)
            self._told = self.calibration()

    def _retire(self) -> Calibration | None:
        if self._running:
            self._running.cancel()
        self._running = None
        return self.calibration()

    def _inherit(self, learnt: Calibration | None) -> None:
        if learnt:
            with suppress(ModelError):  # it may be what broke the last estimator
                self.recall(learnt)
