"""A process of low priority that runs a live area's slow jobs, so that they never hold up a frame.

It is `python -m area_agent.operations.worker FD`, which imports nothing of its parent's `__main__`. It ends
when its standard input does, so it cannot outlive a parent that was killed, even in the middle of a job.
"""

import importlib.util
import io
import os
import pickle
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from structlog.typing import FilteringBoundLogger

NICENESS = 10
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_RESTART_PAUSE_S = 1.0  # so that a job that kills its worker cannot keep a core busy starting new ones
_COMPLAINT_PERIOD_S = 60.0


class JobError(RuntimeError):
    """A job gave no result."""


class Worker:
    """The process starts with the first job, and again with the next one after it has died."""

    def __init__(self, log: "FilteringBoundLogger") -> None:
        self.jobs = self.failures = 0
        self.seconds = 0.0  # from handing a job over to its result, summed over `jobs`
        self.failure = ""  # why the last job gave no result, if it gave none
        self._log, self._complained_at = log, -_COMPLAINT_PERIOD_S
        self._courier = ThreadPoolExecutor(1, "slow-loop")
        self._running: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._starting, self._closed = threading.Lock(), threading.Event()

    def submit(self, job: Callable[[], object]) -> Future[object]:
        try:  # here and now, since the next frame may change what the job refers to
            return self._courier.submit(self._carry, pickle.dumps(job, pickle.HIGHEST_PROTOCOL))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            self._complain(repr(error))
            lost: Future[object] = Future()
            lost.set_exception(error)
            return lost

    def close(self) -> None:
        with self._starting:
            self._closed.set()
            if self._running:
                self._running[0].kill()
        self._courier.shutdown(cancel_futures=True)
        self._discard()

    def _carry(self, job: bytes) -> object:
        began = time.monotonic()
        try:
            result = self._exchange(job)
        except Exception as error:  # unpickling a method's own result may raise anything
            if not self._closed.is_set():
                self._complain(str(error) if isinstance(error, JobError) else repr(error))
            if not self._running:
                self._closed.wait(_RESTART_PAUSE_S)
            raise
        if self.failure:
            self._log.info("slow_loop_recovered")
        self.jobs, self.seconds, self.failure = self.jobs + 1, self.seconds + time.monotonic() - began, ""
        return result

    def _exchange(self, job: bytes) -> object:
        connection = self._connection()
        try:
            connection.send_bytes(job)
            failure, result = connection.recv()
        except (EOFError, OSError):
            raise JobError(f"the worker process ended with status {self._discard()}") from None
        if failure:
            raise JobError(failure)
        return result

    def _connection(self) -> Connection:
        with self._starting:
            if self._closed.is_set():
                raise JobError("the area is closing")
            if self._running and self._running[0].poll() is not None:
                self._log.warning("slow_loop_worker_died", status=self._discard())
            self._running = self._running or _start()
            return self._running[1]

    def _discard(self) -> int | None:
        running, self._running = self._running, None
        if not running:
            return None
        process, connection = running
        connection.close()
        process.kill()
        process.communicate()
        return process.returncode

    def _complain(self, cause: str) -> None:
        now = time.monotonic()
        if cause != self.failure or now - self._complained_at >= _COMPLAINT_PERIOD_S:
            self._log.error("slow_loop_failed", cause=cause)
            self._complained_at = now
        self.failures, self.failure = self.failures + 1, cause


def _start() -> "tuple[subprocess.Popen[bytes], Connection]":
    ours, theirs = socket.socketpair()
    with ours, theirs:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
            pass_fds=[theirs.fileno()],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,  # the area's may be its table of estimates
            env=os.environ | _ONE_THREAD,
            # Out of Ctrl-C's reach. Not a session of its own: Linux shares the cores out by session first.
            process_group=0,
        )
        connection = Connection(ours.detach())
    with suppress(OSError):  # a worker that has died is found out when it is given its job
        if sys.platform == "linux":  # the area may have a real-time policy, which children inherit
            os.sched_setscheduler(process.pid, os.SCHED_OTHER, os.sched_param(0))
        os.setpriority(os.PRIO_PROCESS, process.pid, max(0, os.getpriority(os.PRIO_PROCESS, 0)) + NICENESS)
    with suppress(OSError):
        modules = {name: module for name, module in sys.modules.copy().items() if "." not in name}
        connection.send((sys.path, {name: getattr(m, "__file__", None) for name, m in modules.items()}))
    return process, connection


class _JobReader(pickle.Unpickler):
    """Also finds a user's own method, whose module was loaded from a file that is on no path."""

    def __init__(self, job: bytes, files: dict[str, str | None]) -> None:
        super().__init__(io.BytesIO(job))
        self._files = files

    def find_class(self, module_name: str, name: str) -> Any:
        try:
            return super().find_class(module_name, name)
        except ModuleNotFoundError:
            spec = importlib.util.spec_from_file_location(module_name, self._files.get(module_name) or "")
            if not (spec and spec.loader):
                raise
            module = sys.modules[module_name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            return super().find_class(module_name, name)


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


def _serve(connection: Connection) -> None:
    sys.path[:], files = connection.recv()
    while True:
        job = connection.recv_bytes()
        try:
            answer = pickle.dumps(("", _JobReader(job, files).load()()), pickle.HIGHEST_PROTOCOL)
        except Exception as error:
            answer = pickle.dumps((repr(error), None))
        connection.send_bytes(answer)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        _serve(Connection(int(sys.argv[1])))
