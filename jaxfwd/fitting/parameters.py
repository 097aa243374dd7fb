"""A model's free parameters as one unconstrained vector, every value of which is an admissible model."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.errors import InputError
from jaxfwd.fitting import transforms
from jaxfwd.models.model import Model
from jaxfwd.models.wishart import WishartCovariance

_SEMIDEFINITE = {"initial", "diffusion", "constant_drift", "size", "feedback"}
_POSITIVE = {"alpha", "decay", "intensity", "price_decay"}


class _Leaf(NamedTuple):
    name: str
    shape: tuple[int, ...]
    transform: transforms.Transform
    free: tuple[bool, ...]


def named_leaves(model: Model) -> dict[str, np.ndarray]:
    """Each parameter under its path in the model file, such as `covariance.jumps[0].size`."""
    leaves = jax.tree.flatten_with_path(model)[0]
    return {jax.tree_util.keystr(path).lstrip("."): np.asarray(leaf, dtype=np.float64) for path, leaf in leaves}


def _is_low_rank(model: Model) -> bool:
    covariance = model.covariance
    return isinstance(covariance, WishartCovariance) and float(covariance.degrees) < covariance.factors - 1


def _transform_of(name: str, model: Model) -> transforms.Transform:
    field, covariance = name.rsplit(".")[-1], model.covariance
    if field == "initial" and _is_low_rank(model):
        return transforms.of_rank(int(covariance.degrees))  # type: ignore[attr-defined]
    if field == "price_jump":
        stream = covariance.jumps[int(re.findall(r"\d+", name)[0])]  # type: ignore[attr-defined]
        return transforms.BELOW_ONE if stream.law == "exponential" else transforms.SMALL
    special = {"degrees": transforms.above(covariance.factors - 1), "leverage": transforms.UNIT_BALL}
    if field in _SEMIDEFINITE:
        return transforms.SEMIDEFINITE
    return transforms.POSITIVE if field in _POSITIVE else special.get(field, transforms.REAL)


def _labels(name: str, value: np.ndarray, transform: transforms.Transform, count: int) -> list[str]:
    if not transform.elementwise:
        return [name] * count
    return [name + "".join(f"[{index}]" for index in place) for place in np.ndindex(value.shape)]


def _covers(pattern: str, label: str) -> bool:
    """Whether `pattern` is a run of whole parts of `label`, as `decay` and `loadings` are of `loadings.decay[0]`."""
    return re.search(rf"(^|\.){re.escape(pattern)}($|[.\[])", label) is not None


class Parameters:
    """`start` is the vector of the given model, and `labels` names the parameter behind each entry.

    It compares and prints by structure alone, so that one compiled `decode` serves every model of that structure.
    """

    def __init__(self, model: Model, freeze: Iterable[str] = ()) -> None:
        patterns = [freeze] if isinstance(freeze, str) else list(freeze)
        # A degree below N − 1 must stay whole, and allows no inflow.
        always = ["marks.days", *(["degrees", "constant_drift", "size"] if _is_low_rank(model) else [])]
        self._leaves, self.labels, starts, known = [], [], [], []
        for name, value in named_leaves(model).items():
            transform = _transform_of(name, model)
            encoded = transform.encode(value)
            labels = _labels(name, value, transform, len(encoded))
            free = tuple(not any(_covers(pattern, label) for pattern in patterns + always) for label in labels)
            self._leaves.append(_Leaf(name, value.shape, transform, free))
            self.labels += [label for label, is_free in zip(labels, free) if is_free]
            starts.append(encoded[np.array(free, dtype=bool)])
            known += labels
        for pattern in patterns:
            if not any(_covers(pattern, label) for label in known):
                raise InputError(
                    f"there is no parameter {pattern!r} to freeze; choose from {', '.join(named_leaves(model))}. "
                    "An entry such as decay[0] works too, except in leverage and in semidefinite matrices"
                )
        self.start = np.concatenate(starts)
        if not len(self.start):
            raise InputError("every parameter is frozen, so there is nothing to fit")
        self._description = repr([(leaf.name, leaf.shape, leaf.free) for leaf in self._leaves])
        self._description += str(jax.tree.structure(model)) + str(always)

    def __repr__(self) -> str:
        return self._description

    def __hash__(self) -> int:
        return hash(self._description)

    def __eq__(self, other: Any) -> bool:
        return repr(self) == repr(other)

    def decode(self, template: Model, vector: Float[Array, " parameters"]) -> Model:
        """Frozen entries come from `template`, bit for bit."""
        leaves, used = [], 0
        for leaf, given in zip(self._leaves, jax.tree.leaves(template)):
            free = np.array(leaf.free, dtype=bool)
            entries, used = vector[used : used + free.sum()], used + free.sum()
            if not free.any():
                leaves.append(given)
                continue
            value = leaf.transform.decode(jnp.zeros(len(free)).at[np.flatnonzero(free)].set(entries), leaf.shape)
            leaves.append(value if free.all() else jnp.where(free.reshape(leaf.shape), value, given))
        return jax.tree.unflatten(jax.tree.structure(template), leaves)
