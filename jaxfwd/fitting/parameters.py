"""A model's free parameters as one unconstrained vector, every value of which is an admissible model."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.book.padded_size import with_padded_marks
from jaxfwd.errors import InputError
from jaxfwd.fitting import transforms
from jaxfwd.models.model import Model
from jaxfwd.models.wishart import WishartCovariance

_SEMIDEFINITE = {"initial", "diffusion", "constant_drift", "size", "feedback"}
_POSITIVE = {"alpha", "decay", "intensity", "price_decay", "factors", "jumps"}


class _Leaf(NamedTuple):
    name: str
    shape: tuple[int, ...]
    transform: transforms.Transform
    size: int


class Coordinates(NamedTuple):
    """The vector of `template`, and which of its entries are `free`."""

    template: Model
    start: Float[np.ndarray, " parameters"]
    free: Bool[np.ndarray, " parameters"]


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
        if model.marks is not None and stream.price_jump:
            # At zero a jump and all its marks lose their gradient, and the search would never leave.
            return transforms.POSITIVE if stream.price_jump > 0 else transforms.NEGATIVE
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


def _fixed_by_structure(model: Model) -> list[str]:
    if _is_low_rank(model):
        # A degree below N − 1 must stay whole, and allows no inflow.
        return ["degrees", "constant_drift", "size"]
    streams = model.covariance.streams if isinstance(model.covariance, WishartCovariance) else ()
    return [f"jumps[{index}].size" for index, stream in enumerate(streams) if not np.any(stream.size)]


def is_admissible(model: Model) -> bool:
    """The one limit that no transform keeps: a marked exponential jump must leave the forward a mean."""
    if model.marks is None or model.marks.jumps is None:
        return True
    pairs = zip(model.covariance.streams, model.marks.jumps)
    return all((stream.price_jump * row < 1).all() for stream, row in pairs if stream.law == "exponential")


class Parameters:
    """`labels` names the parameter behind each entry of the vector: first the `dynamics`, and then the marks.

    It compares and prints by structure alone, so that one compiled `decode` serves every model of that structure.
    """

    def __init__(self, model: Model, freeze: Iterable[str] = ()) -> None:
        patterns, fixed, template = list(freeze), _fixed_by_structure(model), jax.device_get(with_padded_marks(model))
        self._leaves, self.labels, starts, free = [], [], [], []
        for name, value in named_leaves(template).items():
            transform = _transform_of(name, model)
            encoded = np.zeros(0) if name == "marks.days" else transform.encode(value)
            labels = _labels(name, value, transform, len(encoded))[: len(encoded)]
            moves = np.array([not any(_covers(each, label) for each in patterns + fixed) for label in labels], bool)
            if model.marks is not None and name.startswith("marks.") and len(encoded):
                moves &= ((value > 0) & (np.arange(value.shape[1]) < len(model.marks.days))).ravel()
            self._leaves.append(_Leaf(name, value.shape, transform, len(encoded)))
            self.labels += labels
            starts.append(encoded)
            free.append(moves)
        for pattern in patterns:
            if not any(_covers(pattern, label) for label in self.labels):
                names = ", ".join(leaf.name for leaf in self._leaves if leaf.size)
                raise InputError(
                    f"there is no parameter {pattern!r} to freeze; choose from {names}. "
                    "An entry such as decay[0] works too, except in leverage and in semidefinite matrices"
                )
        self.coordinates = Coordinates(template, np.concatenate(starts), np.concatenate(free))
        if not self.coordinates.free.any():
            raise InputError("every parameter is frozen, so there is nothing to fit")
        self.dynamics = sum(not label.startswith("marks.") for label in self.labels)
        self._description = repr(
            [
                (*leaf[:2], leaf.size, leaf.transform is transforms.NEGATIVE, leaf.transform is transforms.POSITIVE)
                for leaf in self._leaves
            ]
        )
        self._description += f"{jax.tree.structure(template)} {_is_low_rank(model)}"

    def __repr__(self) -> str:
        return self._description

    def __hash__(self) -> int:
        return hash(self._description)

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    def decode(
        self, coordinates: Coordinates, dynamics: Float[Array, " dynamics"], marks: Float[Array, " marks"]
    ) -> Model:
        """Frozen entries come from the template, bit for bit."""
        given, structure = jax.tree.flatten(coordinates.template)
        sizes = [leaf.size for leaf in self._leaves]
        cut = sum(not leaf.name.startswith("marks.") for leaf in self._leaves)
        entries = [*jax.lax.split(dynamics, sizes[:cut]), *(jax.lax.split(marks, sizes[cut:]) if sizes[cut:] else ())]
        parts = zip(self._leaves, given, entries, jax.lax.split(coordinates.free, sizes))

        def decoded(leaf: _Leaf, given: Array, entries: Array, free: Array) -> Array:
            free = free.reshape(leaf.shape) if leaf.transform.elementwise else free[0]
            return jnp.where(free, leaf.transform.decode(entries, leaf.shape), given)

        return jax.tree.unflatten(structure, [decoded(*part) if part[0].size else part[1] for part in parts])
