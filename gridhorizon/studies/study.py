"""What every study offers."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Protocol):
    def markdown(self) -> str: ...

    def csv(self) -> str: ...

    def draw(self, figure: "Figure") -> None: ...


class Study(Protocol):
    @property
    def title(self) -> str: ...

    @property
    def source(self) -> str:
        """The paper."""
        ...

    def measure(self, seeds: int, show: Callable[[float], None]) -> Result:
        """`show` takes the share done so far."""
        ...
