"""The error for a job that had good input and still failed, and the warning for odd input."""


class RunError(RuntimeError):
    """A failure while running. `status` is the command's exit status."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


class InputWarning(UserWarning):
    """Something odd in the input, which was used all the same. The commands log these."""
