"""Marks and clocks in a few standard forms, so that a model with other dates compiles nothing."""

from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfwd.models.model import Model
from jaxfwd.runtime.arrays import with_static

Tree = TypeVar("Tree")

_PADDED_TO = 48
# The padding lies so far ahead that it affects no delivery.
_FAR_DAY = 1e15


def _padded_days(days: Float[Array, " dates"]) -> Float[np.ndarray, " padded"]:
    extra = -len(days) % _PADDED_TO if len(days) else _PADDED_TO
    return np.append(days, _FAR_DAY * np.arange(1, extra + 1))


def with_padded_dates(model: Model) -> Model:
    """The marks no longer say which dates stand for futures, so a book must be `dated` first."""
    marks, clock = model.marks, model.clock
    if marks is not None:
        days = _padded_days(marks.days)
        taken = np.minimum(np.arange(len(days)), len(marks.days) - 1)
        marks = jax.tree.map(lambda rows: np.asarray(rows)[..., taken], marks)
        marks = with_static(marks, days=days, on_month_starts=True)
    if clock is not None:
        days = _padded_days(clock.days)
        clock = with_static(clock, days=days, rates=np.append(clock.rates, np.ones(len(days) - len(clock.days))))
    return with_static(model, marks=marks, clock=clock) if marks or clock else model


def without_padding(padded: PyTree, original: Tree) -> Tree:
    """`padded`, or a gradient to it, in the shape of `original`."""
    leaves, structure = jax.tree.flatten(original)
    pairs = zip(jax.tree.leaves(padded), leaves, strict=True)
    return jax.tree.unflatten(structure, [each[..., *map(slice, np.shape(like))] for each, like in pairs])
