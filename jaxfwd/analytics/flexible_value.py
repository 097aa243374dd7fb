"""The value of a storage or a swing contract, its bounds and its deltas."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple, final

import numpy as np
from jaxtyping import Float

from jaxfwd.analytics.reach import reach_warnings
from jaxfwd.analytics.risk import Ladder
from jaxfwd.contracts.flexible import AbstractFlexible, Periods, Storage
from jaxfwd.contracts.options import Options
from jaxfwd.errors import InputError
from jaxfwd.flexibility.bounds import Bounds, Progress, bounds_of
from jaxfwd.flexibility.intrinsic import best_schedule
from jaxfwd.flexibility.limits import limits_of
from jaxfwd.flexibility.plan import Plan, plan_of
from jaxfwd.flexibility.problem import Prices, problem_of
from jaxfwd.market.commodities import CommodityId
from jaxfwd.market.curves import FuturesCurve
from jaxfwd.market.dates import ONE_DAY, Day, years_to
from jaxfwd.market.frames import ShownAsTable, as_frame, named_values
from jaxfwd.market.rates import Rates
from jaxfwd.market.result import Status
from jaxfwd.models.calendar import MAX_AGE, period_axis
from jaxfwd.models.fitted import PRIOR
from jaxfwd.models.joint import commodities_of
from jaxfwd.models.model import Model

if TYPE_CHECKING:
    import polars as pl

FIGURES = ("intrinsic", "value", "error", "upper_bound", "upper_error", "vega", "vega_error")
# Shares of the value.
_WIDEST_GAP, _LARGEST_ERROR = 0.03, 0.01
_POINT, _FEWEST_PATHS = 0.01, 100


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Valuation(ShownAsTable):
    """What a storage or a swing contract is worth, in the currency of its prices.

    Attributes:
        intrinsic: The best schedule on today's curve.
        value: What the fitted policy earns on paths that it was not fitted to, and so a lower bound. It is never
            below `intrinsic`.
        error: Its standard error.
        upper_bound: What no policy can beat.
        upper_error: Its standard error.
        vega: For one point of the mean volatility of the periods' prices, with every loading and price jump scaled.
        vega_error: Its standard error.
        status: `OK` only if the bounds are within 3% of the value.
        ladder: The delta to each pillar of the curve.
        ladder_error: The standard error of each.
        plan: What the policy does.
        paths: How many `value` is the mean of.
        warnings: Reasons to doubt the model for this contract.

    Examples:
        >>> curve = jaxfwd.FuturesCurve(["2026-04-01"], [20.0], ["2026-04-30"], valuation_date="2026-03-31")
        >>> swing = jaxfwd.Swing(start="2026-04-01", end="2026-04-10", strike=20.0, daily=[0, 6], total=[0, 30])
        >>> found = jaxfwd.value(jaxfwd.heston(0.25, 4.0, 0.25, 1.0, 0.3), swing, curve)
        >>> found.intrinsic, found.status.name, len(found.plan.to_frame())
        (0.0, 'OK', 10)
    """

    intrinsic: float
    value: float
    error: float
    upper_bound: float
    upper_error: float
    vega: float
    vega_error: float
    status: Status
    ladder: Ladder
    ladder_error: Float[np.ndarray, " contracts"]
    plan: Plan
    paths: int
    warnings: tuple[str, ...]

    def to_frame(self) -> "pl.DataFrame":
        """The figures as a table.

        Returns:
            A Polars frame of one row, with the status as text.
        """
        return as_frame(
            {name: getattr(self, name) for name in FIGURES} | {"status": np.array(self.status.name.lower())}
        )

    def _shown(self) -> "pl.DataFrame":
        return named_values(
            {name: f"{getattr(self, name):,.6g}" for name in FIGURES} | {"status": self.status.name.lower()}
        )


class Setting(NamedTuple):
    """The market of a contract. The `curve` counts its years from `today`, and is so many days old as its `age`."""

    today: Day
    commodity: CommodityId
    curve: FuturesCurve
    age: np.timedelta64
    rates: Rates


def _weights(setting: Setting, periods: Periods) -> Float[np.ndarray, "periods pillars"]:
    """Of each pillar of the curve, in the price of each period."""
    days = np.arange(periods.first[0], periods.last[-1] + ONE_DAY)
    daily = setting.curve.weights(years := years_to(days, setting.today), years, are_periods=True)
    if (is_missing := np.isnan(daily).any(axis=1)).any():
        day, key = days[is_missing][0], "start" if is_missing[0] else "end"
        raise InputError(f"the curve has no price for delivery on {day}; add one, or move the contract's {key}")
    return np.add.reduceat(daily, np.searchsorted(days, periods.first)) / periods.days[:, None]


def _status(
    model: Model, contract: AbstractFlexible, setting: Setting, bounds: Bounds, value: float, upper: float
) -> Status:
    fitted = model.fitted
    doubts = {
        Status.SOLVER_FAILED: not np.isfinite(value + upper),
        Status.FEW_PATHS: bounds.value.error > _LARGEST_ERROR * abs(value) or bounds.paths < _FEWEST_PATHS,
        Status.BOUNDS_APART: upper - value > _WIDEST_GAP * abs(value),
        Status.STALE_MODEL: fitted and abs(setting.today - np.datetime64(fitted.date)) > MAX_AGE,
        Status.FORWARD_ESTIMATED: abs(setting.age) > MAX_AGE,
        # Storage is a string of spreads.
        Status.CORRELATION_ASSUMED: fitted and fitted.correlation == PRIOR and isinstance(contract, Storage),
    }
    return next((status for status, holds in doubts.items() if holds), Status.OK)


def _warnings(model: Model, periods: Periods, prices: Prices) -> tuple[str, ...]:
    calls = Options(
        expiry=periods.decided,
        delivery=periods.first,
        delivery_end=periods.last,
        forward=prices.forward,
        strike=prices.forward,
        valuation_date=prices.today,
    )
    return tuple(each.replace(" rows ", " periods ") for each in reach_warnings(commodities_of(model), calls))


def flexible_value(
    model: Model, contract: AbstractFlexible, setting: Setting, paths: int | None, seed: int, progress: Progress
) -> Valuation:
    periods, terms, limits = contract.periods(), contract.level_terms(), limits_of(contract)
    if periods.decided[0] < setting.today:
        earliest = setting.today + (periods.first[0] - periods.decided[0])
        fix = f"give the rest of the contract, from {earliest} or later, with its volumes as they now stand"
        raise InputError(f"start is {periods.first[0]}, so its first volume was chosen before {setting.today}; {fix}")
    curve, weights, years = setting.curve, _weights(setting, periods), years_to(periods.decided, setting.today)
    axis = period_axis(commodities_of(model), setting.commodity)
    prices = Prices(setting.today, weights @ np.asarray(curve.price), np.exp(-setting.rates.at(years) * years), axis)
    if (lowest := prices.forward.min()) <= -model.shift:
        day, fix = periods.first[prices.forward.argmin()], f"fit a model with a --shift well above {abs(lowest):g}"
        raise InputError(f"the curve's price for {day} is {lowest:g}, which the model cannot reach; {fix}")

    problem = problem_of(model, contract, limits, prices)
    costs = (prices.discount * (each.share * prices.forward + each.fixed) for each in (terms.rise, terms.fall))
    intrinsic = best_schedule(limits, *costs)
    bounds = bounds_of(problem, weights / (prices.forward + model.shift)[:, None], paths, seed, progress)
    value = float(np.maximum(bounds.value.mean, intrinsic.value))
    upper = float(np.maximum(bounds.value.mean + bounds.gap.mean, value))
    volatility = np.sqrt(np.log(bounds.sample.growth).var(axis=1).sum() / (years.sum() or 1))
    vega, vega_error = np.array(bounds.to_scale) * (_POINT / volatility if volatility > 1e-6 else 0)
    return Valuation(
        intrinsic=intrinsic.value,
        value=value,
        error=float(bounds.value.error),
        upper_bound=upper,
        upper_error=float(np.hypot(bounds.value.error, bounds.gap.error)),
        vega=float(vega),
        vega_error=float(vega_error),
        status=_status(model, contract, setting, bounds, value, upper),
        ladder=Ladder(np.array(curve.delivery), np.array(curve.delivery_end), bounds.deltas.mean),
        ladder_error=bounds.deltas.error,
        plan=plan_of(contract, limits, prices, problem, bounds, intrinsic),
        paths=bounds.paths,
        warnings=_warnings(model, periods, prices),
    )
