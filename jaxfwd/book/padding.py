"""Marks in a few standard forms, so that a model with other dates compiles nothing."""

import jax
import numpy as np

from jaxfwd.models.calendar import with_static
from jaxfwd.models.model import Model

_PADDED_TO = 48
# The padding lies so far ahead that it affects no delivery.
_FAR_DAY = 1e15


def with_padded_marks(model: Model) -> Model:
    """For a book that is already `dated`."""
    if model.marks is None:
        return model
    count = len(model.marks.days)
    extra = -count % _PADDED_TO
    marks = jax.tree.map(
        lambda rows: np.asarray(rows)[..., np.minimum(np.arange(count + extra), count - 1)], model.marks
    )
    marks.days[count:] = _FAR_DAY * np.arange(1, extra + 1)
    return with_static(model, marks=with_static(marks, on_month_starts=True))


def without_padding(padded: Model, original: Model) -> Model:
    """`padded`, or a gradient to it, in the shape of `original`."""
    if original.marks is None:
        return padded
    leaves, structure = jax.tree.flatten(original.marks)
    rows = [each[..., : like.shape[-1]] for each, like in zip(jax.tree.leaves(padded.marks), leaves)]
    return with_static(padded, marks=jax.tree.unflatten(structure, rows))
