"""Which quotes each parameter moves. Parameters that share no quote can be bumped in one pass."""

import re

import numpy as np
from jaxtyping import Bool

from jaxfwd.market.schedule import Schedule

Reach = Bool[np.ndarray, "parameters slices"]


def reach_of(labels: list[str], schedule: Schedule) -> Reach:
    """A month's seasonality moves only the contracts that deliver in it."""
    delivery = schedule.delivery
    in_period = np.arange(delivery.months.shape[1]) < delivery.days[:, None]
    reach = np.ones((len(labels), len(schedule)), dtype=bool)
    for row, label in zip(reach, labels):
        if month := re.fullmatch(r"seasonality\[\d+\]\[(\d+)\]", label):
            row[:] = ((delivery.months == int(month[1])) & in_period).any(axis=1)
    return reach


def disjoint_groups(reach: Reach) -> list[list[int]]:
    groups: list[list[int]] = []
    for parameter, slices in enumerate(reach):
        free = next((group for group in groups if not (reach[group] & slices).any()), None)
        if free is None:
            groups.append([parameter])
        else:
            free.append(parameter)
    return groups
