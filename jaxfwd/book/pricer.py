"""The functions that value a book of one product."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfwd.book.accuracy import Accuracy
from jaxfwd.book.position_risk import PositionRisk
from jaxfwd.contracts.options import Options
from jaxfwd.market.result import Result
from jaxfwd.models.model import Model
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.simulation.engine import Sampling

Jacobian = Callable[[Model, Options, Accuracy, bool], tuple[Result, Float[np.ndarray, "options parameters"]]]


class Pricer(NamedTuple):
    """`derivatives` come with their standard errors if it `is_simulated`. Only some pricers have the last two.

    The `jacobian` is that of the European prices, which a fit takes.
    """

    price: Callable[[Model, Options, Accuracy, Sampling], Result]
    simulate: Callable[[Model, Options, Sampling], Result]
    derivatives: Callable[[Model, Options, Accuracy, Sampling, bool], tuple[Derivatives, Derivatives | None]]
    position_risk: Callable[[Model, Options, Accuracy, Sampling], tuple[Result, PositionRisk]]
    is_simulated: bool = False
    jacobian: Jacobian | None = None
    damped: Callable[[Model, Options, Accuracy, float], Result] | None = None
