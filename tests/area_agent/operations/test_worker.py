"""The process that runs slow jobs."""

import os
import subprocess
import sys
from functools import partial

import psutil
import pytest
import structlog
from structlog.testing import capture_logs

from area_agent.operations.worker import NICENESS, Worker
from rigs.commands import wait_until


@pytest.fixture
def worker():
    worker = Worker(structlog.get_logger())
    yield worker
    worker.close()


def test_jobs_share_one_process_of_low_priority_that_starts_late_and_ends_on_closing(worker):
    assert not [child for child in psutil.Process().children() if "worker" in " ".join(child.cmdline())]
    first, second = (worker.submit(os.getpid) for _ in range(2))
    assert first.result() == second.result() != os.getpid()
    assert psutil.Process(first.result()).nice() == min(19, max(0, psutil.Process().nice()) + NICENESS)
    assert worker.submit(partial(os.getenv, "OPENBLAS_NUM_THREADS")).result() == "1"
    assert worker.jobs == 3
    endless = worker.submit(partial(eval, "sum(range(10**15))"))
    wait_until(endless.running, "the job")
    worker.close()
    assert not psutil.pid_exists(first.result())


@pytest.mark.parametrize(
    ("job", "cause"),
    [(partial(divmod, 1, 0), "ZeroDivisionError"), (partial(os._exit, 3), "status 3"), (lambda: 1, "pickle")],
)
def test_a_failed_job_is_logged_and_the_next_one_runs(worker, job, cause):
    with capture_logs() as logs:
        assert worker.submit(job).exception()
        assert cause in worker.failure
        assert worker.submit(partial(pow, 2, 3)).result() == 8
    assert [entry["event"] for entry in logs] == ["slow_loop_failed", "slow_loop_recovered"]
    assert (worker.failures, worker.failure) == (1, "")


def test_a_job_is_taken_as_it_was_when_handed_over(worker):
    values = [1, 2]
    total = worker.submit(partial(sum, values))
    values.append(4)
    assert total.result() == 3


SCRIPT = """
import functools, os, sys, time
from area_agent.operations.worker import Worker
open(sys.argv[1], "a").write("imported\\n")
worker = Worker(None)
pid = worker.submit(os.getpid).result()
job = f"open({sys.argv[2]!r}, 'w').close()\\nwhile True: pass"
worker.submit(functools.partial(exec, job))
print(pid, flush=True)
time.sleep(60)
"""


def test_it_runs_nothing_of_an_unguarded_script_and_ends_when_that_is_killed(tmp_path):
    script, imports, busy = tmp_path / "script.py", tmp_path / "imports", tmp_path / "busy"
    script.write_text(SCRIPT)
    with subprocess.Popen([sys.executable, script, imports, busy], stdout=subprocess.PIPE) as parent:
        try:
            child = psutil.Process(int(parent.stdout.readline()))
            wait_until(busy.exists, "the endless job")
        finally:
            parent.kill()

    def has_ended():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(has_ended, "the worker to end")
    assert imports.read_text() == "imported\n"
