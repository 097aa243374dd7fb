"""`greeks`: each option's sensitivities, in the units that a desk quotes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.book.accuracy import Budget, accuracy_of
from jaxfwd.book.products import Product, by_product, is_simulated
from jaxfwd.book.valuation import prepared, require_same_job
from jaxfwd.errors import InputError
from jaxfwd.market.dates import DAYS_A_YEAR
from jaxfwd.market.options import Options, quoted_in
from jaxfwd.market.result import Result
from jaxfwd.market.volatility import implied_vol
from jaxfwd.models.model import Model
from jaxfwd.products.sensitivities import Derivatives
from jaxfwd.runtime.arrays import active_namespace
from jaxfwd.runtime.transfer import on_device
from jaxfwd.simulation.engine import DEFAULT_PATHS, sampling_of

GREEKS = ("delta", "gamma", "vega", "theta", "rho", "vanna", "volga", "delta2")
_NEED_THE_MODEL = {"vega", "theta", "vanna", "volga"}
_POINT = 0.01
_Column = Float[Array, "*options"] | None


@final
class Greeks(eqx.Module):
    """For one unit of each option, in the currency of its price. What was not asked for is `None`.

    - `delta`, `gamma`: per unit of the option's forward. `delta2`: per unit of `forward2`, or 0 without one;
      for an average, of all its later contracts together.
    - `vega`: every loading is scaled by `1 + 0.01 / σ`, with `σ` the option's implied volatility. That is
      one volatility point in Black's model. Price jumps stay. `vanna` and `volga` are per the same point.
    - `theta`: one calendar day passes. Dates, forwards, the covariance and the interest rate stay.
    - `rho`: the continuously compounded rate rises by 0.01. Forwards stay.

    `price` carries the status. The Greeks of a price that is NaN are NaN. If the book holds averages or swaps,
    `errors` has the standard error of each Greek.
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


def _in_desk_units(options: Options, raw: Derivatives, value: Any) -> dict[str, Any]:
    xp, expiry = active_namespace(), options.expiry
    columns = {
        "delta": raw.forward,
        "gamma": raw.forward_forward,
        "delta2": raw.forward2,
        "rho": _POINT * (expiry * raw.carry - options.payment * value),
    }
    if raw.scale is None:
        return columns
    years = np.where(expiry > 0, expiry, 1)
    vol = xp.asarray(implied_vol(options, raw.result))
    point = _POINT / xp.where((vol > 0) & quoted_in(options, "black"), vol, raw.typical_deviation / np.sqrt(years))
    carry = -xp.log(xp.asarray(options.discount)) / np.where(expiry > 0, options.payment, 1) * value * (expiry > 0)
    return columns | {
        "vega": raw.scale * point,
        "vanna": raw.forward_scale * point,
        "volga": raw.scale_scale * point**2,
        "theta": (carry - raw.expiry) / DAYS_A_YEAR,
    }


def greeks(
    model: Model,
    options: Options,
    which: Sequence[str] = GREEKS,
    *,
    tolerance: Any = None,
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
    budget: Budget | None = None,
) -> Greeks:
    """Prices and the Greeks named in `which`. Delta, gamma and rho cost little more than the price alone.

    `paths` and `seed` serve the products that are simulated.
    """
    require_same_job(model, options, tolerance, paths, seed)
    model, options = prepared(model, options)
    which = [which] if isinstance(which, str) else which
    if unknown := [name for name in which if name not in GREEKS]:
        raise InputError(f"there is no Greek {unknown[0]!r}; choose from {', '.join(GREEKS)}")
    if not len(options):
        raise InputError("the book has no options")
    accuracy, sampling = accuracy_of(tolerance, budget), sampling_of(paths, seed)
    to_model = bool(_NEED_THE_MODEL.intersection(which))
    has_errors = is_simulated(options)

    def differentiated(product: Product, part: Options) -> tuple[Derivatives, Derivatives | None]:
        raw, errors = product.derivatives(model, part, accuracy, sampling, to_model)
        if has_errors and errors is None:
            errors = jax.tree.map(np.zeros_like, raw)._replace(
                result=raw.result, typical_deviation=raw.typical_deviation
            )
        none = np.zeros(len(part))
        return raw._replace(carry=none if raw.carry is None else raw.carry), errors and errors._replace(carry=none)

    def chosen(columns: dict[str, Any]) -> Greeks:
        return Greeks(raw.result, *(columns[name] + missing if name in which else None for name in GREEKS))

    raw, errors = by_product(options, differentiated)
    missing = 0 * raw.result.value
    found = chosen(_in_desk_units(options, raw, raw.result.value))
    if errors is not None:
        # Theta subtracts the derivative to the expiry, but errors add up.
        errors = errors._replace(expiry=None if errors.expiry is None else -errors.expiry)
        columns = _in_desk_units(options, errors, raw.result.error)
        found = dataclasses.replace(found, errors=chosen({name: abs(column) for name, column in columns.items()}))
    return on_device(found)
