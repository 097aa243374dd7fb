"""A book of futures, whose prices need no model."""

import jax
import numpy as np

from jaxfwd.book.position_risk import PositionRisk, exact_position_risk
from jaxfwd.contracts.options import Options
from jaxfwd.market.result import Result, Status
from jaxfwd.models.model import Model
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.runtime.arrays import active_namespace, working_dtype


def price_futures(model: Model, options: Options, *_: object) -> Result:
    xp, is_live = active_namespace(), options.expiry >= 0
    value = xp.where(is_live, xp.asarray(options.forward) - options.shifts[0], np.nan).astype(working_dtype())
    return Result(value, 0 * abs(value), np.where(is_live, 0, Status.EXPIRED.value).astype(np.int32))


def future_derivatives(model: Model, options: Options, _: object, to_model: bool) -> Derivatives:
    one = np.ones(len(options), working_dtype())
    none, result = 0 * one, price_futures(model, options)
    # The carry takes back the discounting that rho assumes.
    found = Derivatives(result, one, none, none, carry=result.value)
    return (
        found._replace(scale=none, scale_scale=none, forward_scale=none, expiry=none, typical_deviation=one)
        if to_model
        else found
    )


def future_position_risk(model: Model, options: Options, _: object) -> tuple[Result, PositionRisk]:
    held = exact_position_risk(options, np.ones((1, len(options))), jax.tree.map(np.zeros_like, model))
    return price_futures(model, options), held
