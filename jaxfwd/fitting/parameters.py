"""A model's free parameters as one unconstrained vector, every value of which is an admissible model."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxfwd.errors import InputError
from jaxfwd.fitting import transforms
from jaxfwd.models.constraints import Constraint
from jaxfwd.models.model import Model
from jaxfwd.models.padding import with_padded_dates
from jaxfwd.models.stream import JumpStream
from jaxfwd.runtime.naming import is_user_code

_CONSTRAINTS = {
    "positive": transforms.POSITIVE,
    "semidefinite": transforms.SEMIDEFINITE,
    "unit_ball": transforms.UNIT_BALL,
    "fixed": transforms.FIXED,
}
_CONSTRAINTS_WITH_A_NUMBER: dict[str, Callable] = {"above": transforms.above, "rank": transforms.of_rank}


class _Leaf(NamedTuple):
    """Its `entries` of the vector, of all leaves laid end to end its `places`, and its `value` at the start."""

    transform: transforms.Transform
    entries: slice
    places: slice
    value: np.ndarray


def _name_of(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path).lstrip(".")


def _part_of(name: str) -> int:
    return {"marks": 1, "clock": 2}.get(name.partition(".")[0], 0)


def is_of_the_process(label: str) -> bool:
    """Whether a parameter is of the covariance, and not of how its jumps move prices."""
    return label.startswith("covariance.") and not label.endswith(("price_jump", "price_decay"))


def named_leaves(model: Model) -> dict[str, np.ndarray]:
    """Each parameter under its path in the model file, such as `covariance.jumps[0].size`."""
    leaves = jax.tree.flatten_with_path(model)[0]
    return {_name_of(path): np.asarray(leaf, dtype=np.float64) for path, leaf in leaves}


def _stream_transforms(stream: JumpStream, is_marked: bool) -> dict[str, transforms.Transform]:
    price_jump = transforms.BELOW_ONE if stream.law == "exponential" else transforms.SMALL
    if is_marked and stream.price_jump:
        # At zero a jump and all its marks lose their gradient, and the search would never leave.
        price_jump = transforms.POSITIVE if stream.price_jump > 0 else transforms.NEGATIVE
    matrices = dict.fromkeys(("size", "feedback"), transforms.SEMIDEFINITE)
    return matrices | dict.fromkeys(("intensity", "price_decay"), transforms.POSITIVE) | {"price_jump": price_jump}


def _transform_of(constraint: Constraint, where: str) -> transforms.Transform:
    match constraint:
        case str() if constraint in _CONSTRAINTS:
            return _CONSTRAINTS[constraint]
        case (str() as name, number) if name in _CONSTRAINTS_WITH_A_NUMBER:
            return _CONSTRAINTS_WITH_A_NUMBER[name](number)
    known = ", ".join([*map(repr, _CONSTRAINTS), *(f"({name!r}, number)" for name in _CONSTRAINTS_WITH_A_NUMBER)])
    raise InputError(f"{where} has the constraint {constraint!r}; choose from {known}")


def _transforms_of(model: Model) -> dict[str, transforms.Transform]:
    """For each of the `named_leaves`."""
    found = dict.fromkeys(named_leaves(model), transforms.REAL)
    given = {"marks.days": transforms.FIXED, "marks.factors": transforms.POSITIVE, "marks.jumps": transforms.POSITIVE}
    given |= {"clock.days": transforms.FIXED, "clock.rates": transforms.POSITIVE, "clock.closed": transforms.POSITIVE}
    for path, node in jax.tree.flatten_with_path(model, is_leaf=lambda node: isinstance(node, JumpStream))[0]:
        if isinstance(node, JumpStream):
            own = _stream_transforms(node, model.marks is not None)
            given |= {f"{_name_of(path)}.{field}": transform for field, transform in own.items()}
    for name, part in (("loadings", model.loadings), ("covariance", model.covariance)):
        for field, constraint in part.constraints().items():
            if f"{name}.{field}" not in found:
                raise InputError(f"{type(part).__name__}.constraints names {field!r}, which is not one of its arrays")
            given[f"{name}.{field}"] = _transform_of(constraint, f"{type(part).__name__}.{field}")
    return {name: given.get(name, transform) for name, transform in found.items()}


def _labels(name: str, value: np.ndarray, transform: transforms.Transform, count: int) -> list[str]:
    if not transform.elementwise:
        return [name] * count
    return [name + "".join(f"[{index}]" for index in place) for place in np.ndindex(value.shape)]


def _covers(pattern: str, label: str) -> bool:
    """Whether `pattern` is a run of whole parts of `label`, as `decay` and `loadings` are of `loadings.decay[0]`."""
    return re.search(rf"(^|\.){re.escape(pattern)}($|[.\[])", label) is not None


class Parameters:
    """`labels` names the parameter behind each entry of the vector: so many `dynamics`, so many `marks`, the clock.

    `start` is the vector of the `template`, and `free` lists the entries that move.
    """

    def __init__(self, model: Model, freeze: Iterable[str] = ()) -> None:
        patterns, self.template = list(freeze), jax.device_get(with_padded_dates(model))
        transform_of, self._size = _transforms_of(self.template), 0
        self._leaves: list[_Leaf] = []
        self.labels: list[str] = []
        starts, free = [], []
        for name, value in named_leaves(self.template).items():
            encoded = (transform := transform_of[name]).encode(value).ravel()
            labels = _labels(name, value, transform, len(encoded))
            moves = np.array([not any(_covers(each, label) for each in patterns) for label in labels], bool)
            if model.marks is not None and name.startswith("marks.") and len(encoded):
                moves &= ((value > 0) & (np.arange(value.shape[1]) < len(model.marks.days))).ravel()
            if model.clock is not None and name == "clock.rates":
                moves &= np.arange(len(value)) < len(model.clock.days)
            entries = slice(len(self.labels), len(self.labels) + len(labels))
            self._leaves.append(_Leaf(transform, entries, slice(self._size, self._size + value.size), value))
            self.labels += labels
            self._size += value.size
            starts.append(encoded)
            free.append(moves)
        for pattern in patterns:
            if not any(_covers(pattern, label) for label in (*self.labels, *transform_of)):
                names = ", ".join(name for name, encoded in zip(transform_of, starts) if len(encoded))
                raise InputError(
                    f"there is no parameter {pattern!r} to freeze; choose from {names}. "
                    "An entry such as decay[0] works too, except in leverage and in semidefinite matrices"
                )
        self.start, self._is_free = np.concatenate(starts), np.concatenate(free)
        self.free = np.flatnonzero(self._is_free)
        if not len(self.free):
            raise InputError("every parameter is frozen, so there is nothing to fit")
        self.dynamics, self.marks = (sum(_part_of(label) == part for label in self.labels) for part in (0, 1))

    def reach(self) -> Bool[np.ndarray, "3 directions"]:
        """Which free entries, up to those of the clock, can move the mean covariance, an exposure, and the marks."""
        free = self.free[self.free < self.dynamics + self.marks]
        of_process = np.array([is_of_the_process(self.labels[index]) for index in free], bool)
        # A user's covariance may make its price jumps of any parameter, and its process too.
        is_opaque, is_mark = is_user_code(type(self.template.covariance)), free >= self.dynamics
        return np.array([(of_process | is_opaque) & ~is_mark, (~of_process | is_opaque) & ~is_mark, is_mark])

    @np.errstate(all="ignore")
    def decode(self, vector: Float[np.ndarray, " parameters"]) -> tuple[Model, Float[np.ndarray, "leaves free"]]:
        """With the Jacobian of its leaves, laid end to end. Frozen entries come from the template, bit for bit."""
        values, slopes = [], np.zeros((len(vector), self._size))
        for transform, entries, places, value in self._leaves:
            if (is_free := self._is_free[entries]).any():
                decoded = transform.decode(vector[entries]).reshape(value.shape)
                value = np.where(is_free.reshape(value.shape) if transform.elementwise else True, decoded, value)
                slopes[entries, places] = transform.slopes(vector[entries])
            values.append(value)
        return jax.tree.unflatten(jax.tree.structure(self.template), values), slopes[self.free].T
