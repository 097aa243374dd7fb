"""Marks and clocks in a few standard forms, so that a model with other dates compiles nothing."""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import with_static

_PADDED_TO = 48
# The padding lies so far ahead that it affects no delivery.
_FAR_DAY = 1e15


def _padded_days(days: Float[Array, " dates"]) -> Float[np.ndarray, " padded"]:
    extra = -len(days) % _PADDED_TO if len(days) else _PADDED_TO
    return np.append(days, _FAR_DAY * np.arange(1, extra + 1))


def with_padded_dates(model: Model) -> Model:
    """For a book that is already `dated`."""
    marks, clock = model.marks, model.clock
    if marks is not None:
        days = _padded_days(marks.days)
        taken = np.minimum(np.arange(len(days)), len(marks.days) - 1)
        marks = jax.tree.map(lambda rows: np.asarray(rows)[..., taken], marks)
        marks = with_static(marks, days=days, on_month_starts=True)
    if clock is not None:
        days = _padded_days(clock.days)
        clock = with_static(clock, days=days, rates=np.append(clock.rates, np.ones(len(days) - len(clock.days))))
    others = tuple(map(with_padded_dates, model.others))
    return with_static(model, marks=marks, clock=clock, others=others) if marks or clock or others else model


def without_padding(padded: Model, original: Model) -> Model:
    """`padded`, or a gradient to it, in the shape of `original`."""
    leaves, structure = jax.tree.flatten((original.marks, original.clock))
    pairs = zip(jax.tree.leaves((padded.marks, padded.clock)), leaves)
    marks, clock = jax.tree.unflatten(structure, [each[tuple(map(slice, like.shape))] for each, like in pairs])
    others = tuple(map(without_padding, padded.others, original.others))
    return with_static(padded, marks=marks, clock=clock, others=others)
