"""One child process, as the launcher sees it."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from multiprocessing.connection import Connection

from gridhorizon.errors import RunError
from gridhorizon.launcher import notes

_EXIT_PATIENCE_S = 5.0
_LAST_WORDS_BYTES = 2000


class Child:
    def __init__(self, label: str, *, reads_input: bool = False) -> None:
        self.label = label
        self.heard_at = time.monotonic()
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 - closed by `stop`
        ours, theirs = socket.socketpair()
        with theirs:
            self.process = subprocess.Popen(
                # -P: a folder named like one of our packages, where the user stands, must not shadow it.
                [sys.executable, "-P", "-m", "gridhorizon.launcher.child", str(theirs.fileno()), label],
                pass_fds=[theirs.fileno()],
                stdin=None if reads_input else subprocess.DEVNULL,
                stdout=self._log,
                stderr=self._log,
                start_new_session=True,  # Ctrl-C is for the launcher, which stops its children in order
            )
        self.connection = Connection(ours.detach())

    def tell(self, what: notes.AreaJob | notes.ReplayJob | notes.Disturbance) -> None:
        with suppress(OSError):  # a dead child is found out when it is next read
            self.connection.send(what)

    def read(self) -> notes.Note:
        """Raises `RunError`, saying why, if the child has failed or died."""
        try:
            note: notes.Note = self.connection.recv()
        except (EOFError, OSError):
            raise RunError(f"{self.label} (process {self.process.pid}) {self._fate()}") from None
        self.heard_at = time.monotonic()
        if isinstance(note, notes.Failed):
            message = note.message if note.status == 2 else f"{self.label} failed: {note.message}"
            raise RunError(message, note.status)
        return note

    def stop(self) -> None:
        """It holds nothing that needs saving, so it is simply killed."""
        self.process.kill()
        self.process.wait()
        self.connection.close()
        self._log.close()

    def _fate(self) -> str:
        try:
            status = self.process.wait(_EXIT_PATIENCE_S)
        except subprocess.TimeoutExpired:
            return "hung up"
        if status < 0:
            return f"was killed by {signal.Signals(-status).name}"
        if status == 0:
            return "was stopped before its work was done"
        self._log.seek(max(0, self._log.seek(0, os.SEEK_END) - _LAST_WORDS_BYTES))
        last_words = self._log.read().decode(errors="replace").strip().rpartition("\n")[2]
        return f"exited with status {status}: {last_words}"
