"""What can go wrong with setting up the mesh, and with one message."""


class MeshError(ValueError):
    """An address or a key that the user can mend: where it is, what is wrong, and what to do."""

    def __init__(self, place: object, cause: str, cure: str) -> None:
        super().__init__(str(place), cause, cure)
        self.place, self.cause, self.cure = str(place), cause, cure

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}. {self.cure}"


class MessageError(ValueError):
    """A message that cannot be used. `reason` is one of a few fixed words, fit to be counted."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason, self.detail = reason, detail

    def __str__(self) -> str:
        return self.detail
