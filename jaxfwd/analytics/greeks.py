"""`greeks`: each option's sensitivities, in the units that a desk quotes."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.analytics.reach import warn_of_reach, with_doubts_and_widths
from jaxfwd.analytics.valuation import by_commodity, check_types, require_same_job
from jaxfwd.contracts.options import Options, quoted_in
from jaxfwd.contracts.volatility import carry, implied_vol
from jaxfwd.errors import InputError
from jaxfwd.market.dates import DAYS_A_YEAR, day_numbers
from jaxfwd.market.frames import ShownAsTable, as_frame
from jaxfwd.market.result import Result
from jaxfwd.models.bare import BareModel
from jaxfwd.models.calendar import dated
from jaxfwd.models.clock import next_day
from jaxfwd.models.joint import AnyModel, Commodities, commodities_of
from jaxfwd.pricing.accuracy import Accuracy, Budget, accuracy_of
from jaxfwd.pricing.derivatives import Column, Derivatives, Slopes
from jaxfwd.pricing.packing import in_book_order
from jaxfwd.pricing.pricers import by_product, may_simulate
from jaxfwd.runtime.annotations import Number
from jaxfwd.runtime.arrays import active_namespace
from jaxfwd.runtime.chunks import call
from jaxfwd.runtime.transfer import on_device
from jaxfwd.simulation.engine import DEFAULT_PATHS, sampling_of

if TYPE_CHECKING:
    import polars as pl

GREEKS = ("delta", "gamma", "vega", "theta", "rho", "vanna", "volga", "delta2", "hedge_delta")
_NEED_THE_MODEL = {"vega", "theta", "vanna", "volga", "hedge_delta"}
_POINT = 0.01
_Column = Float[Array, "*options"] | None


@final
class Greeks(ShownAsTable, eqx.Module):
    """Each option's sensitivities, for one unit of it and in the currency of its price.

    What was not asked for is `None`. The Greeks of a price that is NaN are NaN.

    Attributes:
        price: The prices, which carry the statuses.
        delta: Per unit of the option's forward. A swaption's futures all move by that much.
        gamma: Per unit of the forward, squared.
        vega: Per volatility point: every loading and price jump is scaled by `1 + 0.01 / σ`, with `σ` the option's
            implied volatility.
        theta: For the next calendar day, as long as the model's clock makes it. Dates, forwards, the covariance and
            the interest rate stay.
        rho: For a rise of 0.01 in the continuously compounded rate. Forwards stay.
        vanna: Per volatility point and unit of the forward.
        volga: Per volatility point, squared.
        delta2: Per unit of `forward2`, or 0 without one. For an average, of all its later contracts together.
        hedge_delta: The futures that leave the least variance over the next day: `delta`, and what the covariance is
            expected to do as the forward moves.
        errors: The standard error of each Greek, if the book holds averages, swaps or swaptions. It is 0 unless
            that row was simulated.

    Examples:
        >>> model = jaxfwd.heston(v0=0.04, kappa=4.0, theta=0.25, sigma=1.0, rho=-0.5)
        >>> found = jaxfwd.greeks(model, jaxfwd.Options(expiry=1.0, forward=100.0, strike=100.0), ["delta"])
        >>> f"{found.delta[0]:.2f}", found.vega
        ('0.62', None)
    """

    price: Result
    delta: _Column
    gamma: _Column
    vega: _Column
    theta: _Column
    rho: _Column
    vanna: _Column
    volga: _Column
    delta2: _Column
    hedge_delta: _Column
    errors: "Greeks | None" = None

    def to_frame(self) -> "pl.DataFrame":
        """The prices and Greeks as a table.

        Returns:
            The frame of `Result.to_frame`, with a column for each Greek, and any `delta_error` and so on.

        Examples:
            >>> options = jaxfwd.Options(expiry=1.0, forward=100.0, strike=100.0)
            >>> jaxfwd.greeks(jaxfwd.heston(0.04, 4.0, 0.25, 1.0, -0.5), options, ["delta"]).to_frame().columns
            ['value', 'error', 'status', 'delta']
        """
        errors = {f"{name}_error": getattr(self.errors, name, None) for name in GREEKS}
        columns = {name: getattr(self, name) for name in GREEKS} | errors
        return self.price.to_frame().hstack(as_frame(columns))


def _next_day(model: BareModel, today: np.ndarray) -> Float[Array | np.ndarray, " slices"]:
    """The years that the day after each valuation date lasts."""
    if model.clock is None:
        return np.full(len(today), 1 / DAYS_A_YEAR)
    days, which = np.unique(day_numbers(today), return_inverse=True)
    return call(next_day, model.clock, np.resize(days, 1 << (len(days) - 1).bit_length()))[which]


def _in_desk_units(
    model: BareModel, options: Options, found: Derivatives, slopes: Slopes, value: Column, is_relative: bool
) -> dict[str, Column]:
    """It is linear in the `slopes` and the `value`."""
    xp, expiry = active_namespace(), options.expiry
    columns = {
        "delta": slopes.forward,
        "gamma": slopes.forward_forward,
        "delta2": slopes.forward2,
        "rho": _POINT * (expiry * slopes.carry - options.payment * value) * ~options.terms.payoff.is_margined,
    }
    if (to_model := slopes.to_model) is None:
        return columns
    years = np.where(expiry > 0, expiry, 1)
    vol = xp.asarray(implied_vol(options, found.result))
    vol = xp.where((vol > 0) & quoted_in(options, "black"), vol, found.typical_deviation / np.sqrt(years))
    point = _POINT if is_relative else _POINT / vol
    rate = -xp.log(xp.asarray(options.discount)) / np.where(expiry > 0, options.payment, 1) * (expiry > 0)
    interest, schedule = rate * value - carry(options) / years * slopes.carry, options.schedule
    day = _next_day(model, schedule.today)[schedule.slice_of]
    return columns | {
        "hedge_delta": slopes.forward + to_model.by_leverage / xp.asarray(options.forward),
        "vega": to_model.scale * point,
        "vanna": to_model.forward_scale * point,
        "volga": to_model.scale_scale * point**2,
        "theta": interest / DAYS_A_YEAR - day * to_model.expiry,
    }


def _greeks(
    which: Sequence[str], accuracy: Accuracy, has_errors: bool, is_relative: bool, model: BareModel, options: Options
) -> Greeks:
    to_model, parts = bool(_NEED_THE_MODEL.intersection(which)), []
    for rows, pricer, part in by_product(options):
        own = pricer.derivatives(model, part, accuracy, to_model)
        parts.append((rows, own.with_standard_errors() if has_errors else own))
    found = in_book_order(parts)
    result, missing = with_doubts_and_widths(options, found.result), 0 * found.result.value

    def chosen(columns: dict[str, Column], errors: Greeks | None = None) -> Greeks:
        wanted: dict[str, Any] = {name: columns[name] + missing if name in which else None for name in GREEKS}
        return Greeks(price=result, errors=errors, **wanted)

    values = _in_desk_units(model, options, found, found.slopes, result.value, is_relative)
    if (errors := found.standard_errors) is None:
        return chosen(values)
    # Theta subtracts the derivative to the expiry, but errors add up.
    errors = errors._replace(to_model=errors.to_model and errors.to_model._replace(expiry=-errors.to_model.expiry))
    columns = _in_desk_units(model, options, found, errors, result.error, is_relative)
    return chosen(values, chosen(jax.tree.map(abs, columns)))


def book_greeks(
    commodities: Commodities, options: Options, which: Sequence[str], accuracy: Accuracy, is_relative: bool = False
) -> Greeks:
    """If it `is_relative`, a point is 1% of the volatility."""
    of_commodity = functools.partial(_greeks, which, accuracy, may_simulate(options), is_relative)
    return by_commodity(commodities, dated(commodities, options), of_commodity)


def greeks(
    model: AnyModel,
    options: Options,
    which: Sequence[str] = GREEKS,
    *,
    tolerance: Number | None = None,
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
    budget: Budget | None = None,
) -> Greeks:
    """Prices and their Greeks, by automatic differentiation.

    Args:
        model: The model.
        options: The book.
        which: The names of the fields of `Greeks` to compute. Delta, gamma and rho cost little more than the price.
        tolerance: That of the prices, as for `price`.
        paths: How many paths the simulated products take.
        seed: That of their random numbers.
        budget: As for `price`.

    Returns:
        One entry for each option in each Greek.

    Examples:
        >>> model = jaxfwd.heston(v0=0.04, kappa=4.0, theta=0.25, sigma=1.0, rho=-0.5)
        >>> options = jaxfwd.Options(expiry=1.0, forward=100.0, strike=100.0, type=["call", "put"])
        >>> print(jaxfwd.greeks(model, options, ["delta", "gamma"]).delta.round(2))
        [ 0.62 -0.38]
    """
    require_same_job(model, options, tolerance, paths, seed)
    check_types(model, options)
    warn_of_reach(commodities := commodities_of(model), options)
    which = [which] if isinstance(which, str) else which
    if unknown := [name for name in which if name not in GREEKS]:
        raise InputError(f"there is no Greek {unknown[0]!r}; choose from {', '.join(GREEKS)}")
    if not len(options):
        raise InputError("the book has no options")
    accuracy = accuracy_of(tolerance, budget, sampling_of(paths, seed))
    return on_device(book_greeks(commodities, options, which, accuracy))
