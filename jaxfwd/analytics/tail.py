"""The losses at the tail of some equally likely days."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfwd.errors import InputError

DEFAULT_LEVEL = 0.99


class Tail(NamedTuple):
    """Both are losses, and so positive. The `worst` days come first."""

    value_at_risk: float
    expected_shortfall: float
    worst: Int[np.ndarray, " days"]


def checked_level(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"--level must be between 0 and 1, such as 0.99 for 99%, not {level:g}")
    return level


def tail_of(changes: Float[np.ndarray, " days"], level: float) -> Tail:
    """Of n days, the `⌈(1 − level) n⌉`-th worst, and the mean over just the worst `1 − level`."""
    # 1 − 0.99 is a little above 0.01.
    days = max(round((1 - level) * len(changes), 9), 1)
    worst, unknown = np.argsort(changes, kind="stable")[: math.ceil(days)], 0 * changes.sum()
    shares = np.minimum(days - np.arange(len(worst)), 1) / days
    return Tail(float(unknown - changes[worst[-1]]), float(unknown - changes[worst] @ shares), worst)


def too_few_days(days: int, level: float) -> list[str]:
    is_short = round((1 - level) * days, 9) < 1
    return [f"{days} days are too few for a level of {level:g}, so the loss is the worst day's."] * is_short
