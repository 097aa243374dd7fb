"""Setting the terms of the loss for one day's quotes."""

import equinox as eqx
import jax
import numpy as np

from jaxfwd.book.room import with_room
from jaxfwd.fitting.marking import mark_weights
from jaxfwd.fitting.probes import Months, Pairs, probes_of, room_for
from jaxfwd.fitting.terms import Prior
from jaxfwd.market.schedule import Schedule
from jaxfwd.models.model import Model

# A refit holds yesterday's marks this many times more firmly than a full fit holds marks near 1.
REFIT_FIRMNESS = 2.0


def prior_of(
    model: Model,
    schedule: Schedule,
    months: Months,
    pairs: Pairs,
    strength: float,
    holds_timing: bool,
    marks_only: bool,
) -> Prior:
    """With no spread ratio to hold yet."""
    centre, weights = jax.device_get(with_room(model)), (np.zeros(0), np.zeros(0))
    if model.marks is not None and centre.marks is not None:
        firmness = strength * (REFIT_FIRMNESS if marks_only else 1)
        weights = tuple(firmness * each for each in mark_weights(model.marks, len(centre.marks.days), schedule))
        if not marks_only:
            centre = eqx.tree_at(lambda model: model.marks, centre, jax.tree.map(np.ones_like, centre.marks))
    room = room_for(months)[1]
    scalars = np.array(float(strength)), np.array(float(holds_timing))
    return Prior(centre, scalars[0], *weights, scalars[1], probes_of(months, pairs), np.ones(room), np.zeros(room))


def holding(prior: Prior, ratios: np.ndarray, weight: float = 1.0) -> Prior:
    """With the spread ratio of each pair held near `ratios`."""
    padding = (0, len(prior.ratios) - len(ratios))
    weights = np.full(len(ratios), weight / np.sqrt(max(len(ratios), 1)))
    return prior._replace(ratios=np.pad(ratios, padding, constant_values=1), ratio_weights=np.pad(weights, padding))
