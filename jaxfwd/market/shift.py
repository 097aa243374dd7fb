"""A book in the terms of a shifted model, under which `F + shift` stays positive."""

import copy

import equinox as eqx
import numpy as np

from jaxfwd.errors import InputError, RowError
from jaxfwd.market.baskets import lowest_prices
from jaxfwd.market.curves import FuturesCurve
from jaxfwd.market.options import Options, of_underlying
from jaxfwd.runtime.arrays import floats, immutable, is_traced, namespace


def checked_shift(shift: object) -> float:
    if is_traced(shift) or (number := floats(shift, "shift")).ndim or not 0 <= number < np.inf:
        raise InputError(f"shift must be one plain number, at least 0, not {shift!r}")
    return float(number)


def _require_above(prices: np.ndarray, is_allowed: np.ndarray, field: str, shift: float, rule: str) -> None:
    if not is_allowed.all():
        price = prices[row := int(is_allowed.argmin())]
        limit = f"{rule} {-shift:g}, which is minus the model's shift" if shift else f"{rule} 0"
        fix = f"to go lower, fit a model with a --shift well above {abs(price):g}"
        raise RowError(row, field, f"must be {limit}, but is {price:g}; {fix}")


def require_reachable(options: Options, shift: float) -> None:
    """No forward may be at or below `−shift`, nor any strike below it."""
    if not is_traced((options.forward, options.forward2, options.curve)):
        prices = [("forward", options.forward), ("forward2", options.forward2)]
        if isinstance(options.curve, FuturesCurve) and np.asarray(options.curve.price).min() <= -shift:
            prices.append(("forward", lowest_prices(options)))  # type: ignore[arg-type]
        for field, column in ((field, np.asarray(column)) for field, column in prices if column is not None):
            if column.min(initial=1) <= -shift:
                _require_above(column, (column > -shift) | (options.expiry < 0), field, shift, "above")
    if not is_traced(options.strike) and (strike := np.asarray(options.strike)).min(initial=0) < -shift:
        is_signed = of_underlying(options, lambda on: on.volatility == "normal")
        _require_above(strike, (strike >= -shift) | is_signed, "strike", shift, "at least")


def shifted(options: Options, shift: float) -> Options:
    """With `shift` added to every price, so that the model without it gives the same values."""
    require_reachable(options, shift)
    if not shift:
        return options
    xp, moved = namespace(options), copy.copy(options)
    in_strike = of_underlying(options, lambda on: shift * (1 + on.second_weight))
    for name, move in {"forward": shift, "forward2": shift, "fixed_average": shift, "strike": in_strike}.items():
        if (column := getattr(options, name)) is not None:
            object.__setattr__(moved, name, immutable(xp.asarray(column) + move))
    curve = options.curve if isinstance(options.curve, FuturesCurve) else None
    curve = curve and eqx.tree_at(lambda each: each.price, curve, immutable(xp.asarray(curve.price) + shift))
    object.__setattr__(moved, "curve", curve)
    object.__setattr__(moved, "shift", options.shift + shift)
    return moved
