"""Numbers to CSV cells with six decimals, several times faster than formatting each.

Every number takes three 4-byte pieces from tables: sign and whole part, `.ddd`, and `ddd`. Zero
bytes pad the pieces, and are then struck out.
"""

import numpy as np
from numpy.typing import NDArray


def _pieces(pattern: str) -> list[bytes]:
    return [(pattern % group).encode() for group in range(1000)]


_WHOLE = np.array(_pieces("%d") + _pieces("-%d"), "S4").view(np.uint32)
_THOUSANDTHS = np.array(_pieces(".%03d"), "S4").view(np.uint32)
_MILLIONTHS = np.array(_pieces("%03d,"), "S4").view(np.uint32)
_EMPTY_CELL = np.array([b"", b"", b","], "S4").view(np.uint32)


def six_decimals(values: NDArray[np.float64]) -> str:
    """The values between commas, with an empty cell for NaN."""
    missing = np.isnan(values)
    sizes = np.where(missing, 0, np.abs(values))
    if sizes.max(initial=0) >= 999.999:
        return ",".join(f"{value:.6f}" for value in values.tolist()).replace("nan", "")
    millionths = np.rint(sizes * 1e6).astype(np.int64)
    thousandths = millionths // 1000
    whole = thousandths // 1000
    cells = np.empty((len(values), 3), np.uint32)
    cells[:, 0] = _WHOLE[whole + 1000 * (values < 0)]
    cells[:, 1] = _THOUSANDTHS[thousandths - 1000 * whole]
    cells[:, 2] = _MILLIONTHS[millionths - 1000 * thousandths]
    cells[missing] = _EMPTY_CELL
    return cells.tobytes().translate(None, b"\0")[:-1].decode()
