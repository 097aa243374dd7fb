"""A GPU multiplies float32 matrices with a 10-bit mantissa, unless it is told otherwise."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")


def precisely(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """With full precision in matrix products. A custom derivative needs its own, as JAX traces it later."""

    @functools.wraps(function)
    def precise(*arguments: Arguments.args, **named: Arguments.kwargs) -> Outcome:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **named)

    return precise
