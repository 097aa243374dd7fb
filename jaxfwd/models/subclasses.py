"""Checks on loadings and covariance processes of a user's own, whose faults would otherwise be wrong prices."""

import functools
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfwd.errors import InputError
from jaxfwd.models.covariance import AbstractCovariance
from jaxfwd.models.loadings import AbstractLoadings
from jaxfwd.models.standard_form import standard_form
from jaxfwd.runtime import checks
from jaxfwd.runtime.arrays import floats, immutable

Part = TypeVar("Part", bound=eqx.Module)

# Lags and times, in years, at which the loadings' identity is tried.
_SHIFTS = np.array([[0.13, 0.41, 1.7], [0.29, 2.3, 0.06]])


def _with_float_fields(part: Part) -> Part:
    def as_floats(path: jax.tree_util.KeyPath, leaf: object) -> Array:
        name = type(part).__name__ + jax.tree_util.keystr(path)
        try:
            array = floats(leaf, name)
        except InputError as error:
            raise InputError(f"{error}, or else be declared with eqx.field(static=True)") from None
        checks.require(array, np.isfinite, f"{name} must be finite")
        return immutable(array)

    def is_numbers(node: object) -> bool:
        return isinstance(node, list) and not any(isinstance(entry, eqx.Module) for entry in node)

    if not jax.tree.leaves(part):
        raise InputError(f"{type(part).__name__} needs at least one field of numbers")
    return jax.tree.map_with_path(as_floats, part, is_leaf=is_numbers)


@jax.jit
def _shifted_both_ways(loadings: AbstractLoadings, lags: Array, times: Array) -> tuple[Array, Array]:
    def both(lag: Array, time: Array) -> tuple[Array, Array]:
        return jnp.sum(loadings.coefficients(lag) * loadings.basis(time), axis=-1), loadings(lag + time)

    return jax.vmap(both)(lags, times)


def _check_shifts(name: str, expanded: np.ndarray, direct: np.ndarray) -> None:
    if not np.abs(expanded - direct).max() <= 1e3 * np.finfo(direct.dtype).eps * np.abs(direct).max():
        raise InputError(
            f"{name} is not closed under shifts: (coefficients(lag) * basis(s)).sum(axis=-1) must depend on lag + s "
            f"alone, but differs by {np.abs(expanded - direct).max():.3g} between two such pairs"
        )


def checked_loadings(loadings: AbstractLoadings) -> AbstractLoadings:
    """With every field as an array of floats."""
    loadings, name = _with_float_fields(loadings), type(loadings).__name__
    own, basis = (
        jax.eval_shape(lambda method=method: method(jnp.zeros(()))).shape
        for method in (loadings.coefficients, loadings.basis)
    )
    if len(own) != 2 or basis not in (own, (1, own[1])):
        raise InputError(f"{name} must give coefficients and a basis of shape N × M, but they have {own} and {basis}")
    checks.if_known(functools.partial(_check_shifts, name), *_shifted_both_ways(loadings, *_SHIFTS))
    return loadings


def checked_covariance(covariance: AbstractCovariance) -> AbstractCovariance:
    """With every field as an array of floats."""
    covariance = _with_float_fields(covariance)
    try:
        standard_form(covariance)
    except InputError as error:
        raise InputError(f"{type(covariance).__name__}: {error}") from None
    return covariance
