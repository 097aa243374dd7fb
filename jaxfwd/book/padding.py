"""Marks padded to a few sizes, so that a model with one date more or less compiles nothing."""

import equinox as eqx
import jax
import numpy as np

from jaxfwd.models.model import Model

_PADDED_TO = 48
# The padding lies so far ahead that it affects no delivery.
_FAR_DAY = 1e15


def with_padded_marks(model: Model) -> Model:
    if model.marks is None or not (extra := -len(model.marks.days) % _PADDED_TO):
        return model
    marks = jax.tree.map(
        lambda rows: np.asarray(rows)[..., np.minimum(np.arange(rows.shape[-1] + extra), rows.shape[-1] - 1)],
        model.marks,
    )
    marks.days[-extra:] = _FAR_DAY * np.arange(1, extra + 1)
    return eqx.tree_at(lambda model: model.marks, model, marks)


def without_padding(padded: Model, original: Model) -> Model:
    """`padded`, or a gradient to it, in the shape of `original`."""
    if original.marks is None:
        return padded
    marks = jax.tree.map(lambda rows, like: rows[..., : like.shape[-1]], padded.marks, original.marks)
    return eqx.tree_at(lambda model: model.marks, padded, marks)
