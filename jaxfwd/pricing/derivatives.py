"""The derivatives of prices that every pricer gives."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.market.result import Result
from jaxfwd.runtime.arrays import active_namespace

Column = Float[Array | np.ndarray, "*options"]
# Derivatives to the model converge more slowly than the price, whose error alone is controlled.
TIGHTENING = 30.0


class ModelDerivatives(NamedTuple):
    """To a relative `scale` of all moves, and to the years to expiry on the model's clock at a fixed discount.

    `by_leverage` is to the log of the first contract, through the move in the covariance that is expected with it.
    """

    scale: Column
    scale_scale: Column
    forward_scale: Column
    expiry: Column
    by_leverage: Column


class Slopes(NamedTuple):
    """Each is linear in the price. `carry` is to the interest `r T` that an early exercise earns."""

    forward: Column
    forward_forward: Column
    forward2: Column
    carry: Column
    to_model: ModelDerivatives | None = None


class Derivatives(NamedTuple):
    """The slopes `to_model` come with a `typical_deviation`, which stands in for `σ √T` where no price implies one."""

    result: Result
    slopes: Slopes
    typical_deviation: Column | None = None
    standard_errors: Slopes | None = None

    def with_standard_errors(self) -> "Derivatives":
        """They are zero where nothing was simulated."""
        errors = self.standard_errors or jax.tree.map(active_namespace().zeros_like, self.slopes)
        return self._replace(standard_errors=errors)


class Jacobian(NamedTuple):
    """Prices, and their derivatives to a model's leaves laid end to end and, if asked for, to each leg's forward.

    Inside a pipeline that also gives a `ModelJacobian`, `to_model` is to the solver's coefficients.
    """

    result: Result
    to_model: Float[Array | np.ndarray, "*options leaves"]
    to_forwards: Float[Array | np.ndarray, "*options legs"] | None = None
