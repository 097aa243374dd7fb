"""`greeks`: each option's sensitivities, in the units that a desk quotes."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.book.accuracy import Accuracy, Budget, accuracy_of
from jaxfwd.book.pricer import Pricer
from jaxfwd.book.pricers import by_product, is_simulated
from jaxfwd.book.reach import warn_of_reach, with_doubts
from jaxfwd.book.simulated import without_errors
from jaxfwd.book.valuation import by_commodity, check_types, require_same_job
from jaxfwd.contracts.options import Options, quoted_in
from jaxfwd.contracts.volatility import carry, implied_vol
from jaxfwd.errors import InputError
from jaxfwd.market.dates import DAYS_A_YEAR, day_numbers
from jaxfwd.market.frames import as_frame
from jaxfwd.market.result import Result
from jaxfwd.models.calendar import dated
from jaxfwd.models.clock import next_day
from jaxfwd.models.joint import AnyModel
from jaxfwd.models.model import Model
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.runtime.annotations import Number
from jaxfwd.runtime.arrays import active_namespace
from jaxfwd.runtime.chunks import call
from jaxfwd.runtime.transfer import on_device
from jaxfwd.simulation.engine import DEFAULT_PATHS, Sampling, sampling_of

if TYPE_CHECKING:
    import polars as pl

GREEKS = ("delta", "gamma", "vega", "theta", "rho", "vanna", "volga", "delta2")
_NEED_THE_MODEL = {"vega", "theta", "vanna", "volga"}
_POINT = 0.01
_Column = Float[Array, "*options"] | None


@final
class Greeks(eqx.Module):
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


def _next_day(model: Model, today: np.ndarray) -> Float[Array | np.ndarray, " slices"]:
    """The years that the day after each valuation date lasts."""
    if model.clock is None:
        return np.full(len(today), 1 / DAYS_A_YEAR)
    days, which = np.unique(day_numbers(today), return_inverse=True)
    return call(next_day, model.clock, np.resize(days, 1 << (len(days) - 1).bit_length()))[which]


def _in_desk_units(model: Model, options: Options, raw: Derivatives, value: Any) -> dict[str, Any]:
    xp, expiry = active_namespace(), options.expiry
    columns = {
        "delta": raw.forward,
        "gamma": raw.forward_forward,
        "delta2": raw.forward2,
        "rho": _POINT * (expiry * raw.carry - options.payment * value) * ~options.terms.payoff.is_margined,
    }
    if raw.scale is None or raw.expiry is None:
        return columns
    years = np.where(expiry > 0, expiry, 1)
    vol = xp.asarray(implied_vol(options, raw.result))
    point = _POINT / xp.where((vol > 0) & quoted_in(options, "black"), vol, raw.typical_deviation / np.sqrt(years))
    rate = -xp.log(xp.asarray(options.discount)) / np.where(expiry > 0, options.payment, 1) * (expiry > 0)
    interest, schedule = rate * value - carry(options) / years * raw.carry, options.schedule
    day = _next_day(model, schedule.today)[schedule.slice_of]
    return columns | {
        "vega": raw.scale * point,
        "vanna": raw.forward_scale * point,
        "volga": raw.scale_scale * point**2,
        "theta": interest / DAYS_A_YEAR - day * raw.expiry,
    }


def _greeks(
    which: Sequence[str], accuracy: Accuracy, sampling: Sampling, has_errors: bool, model: Model, options: Options
) -> Greeks:
    to_model = bool(_NEED_THE_MODEL.intersection(which))

    def differentiated(pricer: Pricer, part: Options) -> tuple[Derivatives, Derivatives | None]:
        raw, errors = pricer.derivatives(model, part, accuracy, sampling, to_model)
        if has_errors and errors is None:
            errors = without_errors(raw)
        none = np.zeros(len(part))
        return raw._replace(carry=none if raw.carry is None else raw.carry), errors and errors._replace(carry=none)

    def chosen(columns: dict[str, Any]) -> Greeks:
        return Greeks(
            with_doubts(options, raw.result), *(columns[name] + missing if name in which else None for name in GREEKS)
        )

    raw, errors = by_product(options, differentiated)
    missing = 0 * raw.result.value
    found = chosen(_in_desk_units(model, options, raw, raw.result.value))
    if errors is not None:
        # Theta subtracts the derivative to the expiry, but errors add up.
        errors = errors._replace(expiry=None if errors.expiry is None else -errors.expiry)
        columns = _in_desk_units(model, options, errors._replace(result=raw.result), errors.result.error)
        found = dataclasses.replace(found, errors=chosen({name: abs(column) for name, column in columns.items()}))
    return found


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
    warn_of_reach(model, options)
    which = [which] if isinstance(which, str) else which
    if unknown := [name for name in which if name not in GREEKS]:
        raise InputError(f"there is no Greek {unknown[0]!r}; choose from {', '.join(GREEKS)}")
    if not len(options):
        raise InputError("the book has no options")
    accuracy, sampling = accuracy_of(tolerance, budget), sampling_of(paths, seed)
    of_commodity = functools.partial(_greeks, which, accuracy, sampling, is_simulated(options))
    return on_device(by_commodity(*dated(model, options), of_commodity))
