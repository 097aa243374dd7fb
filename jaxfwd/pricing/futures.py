"""A book of futures, whose prices need no model."""

from typing import final

import numpy as np

from jaxfwd.contracts.baskets import curve_dates
from jaxfwd.contracts.options import Options
from jaxfwd.market.result import Result, Status
from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.accuracy import Accuracy
from jaxfwd.pricing.derivatives import Derivatives, ModelDerivatives, Slopes
from jaxfwd.pricing.position_risk import PositionRisk, exact_position_risk, zero_gradient
from jaxfwd.pricing.pricer import AbstractPricer
from jaxfwd.pricing.scenarios import Blocks, MovedBook
from jaxfwd.runtime.arrays import active_namespace, working_dtype


@final
class FuturePricer(AbstractPricer):
    def price(self, model: BareModel, options: Options, accuracy: Accuracy) -> Result:
        xp, is_live = active_namespace(), options.expiry >= 0
        value = xp.where(is_live, xp.asarray(options.forward) - options.shifts[0], np.nan).astype(working_dtype())
        return Result(value, 0 * abs(value), np.where(is_live, 0, Status.EXPIRED.value).astype(np.int32))

    simulate = price

    def in_scenarios(self, model: BareModel, book: MovedBook, accuracy: Accuracy) -> Blocks:
        return super().in_scenarios(model, book._replace(scenarios=book.scenarios._replace(initial=None)), accuracy)

    def derivatives(self, model: BareModel, options: Options, accuracy: Accuracy, to_model: bool) -> Derivatives:
        one = np.ones(len(options), working_dtype())
        none, result = 0 * one, self.price(model, options, accuracy)
        # The carry takes back the discounting that rho assumes.
        slopes = Slopes(forward=one, forward_forward=none, forward2=none, carry=result.value)
        if not to_model:
            return Derivatives(result, slopes)
        return Derivatives(result, slopes._replace(to_model=ModelDerivatives._make([none] * 5)), one)

    def position_risk(self, model: BareModel, options: Options, accuracy: Accuracy) -> PositionRisk:
        result, dates = self.price(model, options, accuracy), np.array(curve_dates(options)[:1])
        deltas = np.ones((1, len(options)))
        return exact_position_risk(result, np.asarray(options.quantity), dates, deltas, zero_gradient(model))
