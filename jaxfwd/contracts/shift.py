"""A book in the terms of a shifted model, under which `F + shift` stays positive."""

import copy

import numpy as np

from jaxfwd.contracts.baskets import lowest_prices
from jaxfwd.contracts.options import Options, leg_weights, of_underlying
from jaxfwd.errors import InputError, RowError
from jaxfwd.market.curves import FuturesCurve
from jaxfwd.runtime.arrays import floats, immutable, is_traced, namespace, with_static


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


def require_reachable(options: Options, shift: float, shift2: float | None = None) -> None:
    """No forward may be at or below `−shift`, nor any strike below it. A second commodity has its own."""
    if not is_traced((options.forward, options.forward2, options.curve)):
        prices = [
            ("forward", options.forward, shift),
            ("forward2", options.forward2, shift if shift2 is None else shift2),
        ]
        if isinstance(options.curve, FuturesCurve) and np.asarray(options.curve.price).min() <= -shift:
            prices.append(("forward", lowest_prices(options), shift))  # type: ignore[arg-type]
        for field, column, own in prices:
            if column is not None and (values := np.asarray(column)).min(initial=1) <= -own:
                _require_above(values, (values > -own) | (options.expiry < 0), field, own, "above")
    if not is_traced(options.strike) and (strike := np.asarray(options.strike)).min(initial=0) < -shift:
        is_signed = of_underlying(options, lambda on: on.volatility == "normal")
        _require_above(strike, (strike >= -shift) | is_signed, "strike", shift, "at least")


def shifted(options: Options, shift: float, shift2: float | None = None) -> Options:
    """With `shift` added to every price, so that the model without it gives the same values."""
    require_reachable(options, shift, shift2)
    if not any(shifts := (shift, shift if shift2 is None else shift2)):
        return options
    xp, moved = namespace(options), copy.copy(options)
    in_strike = np.dot(shifts, leg_weights(options))
    for name, move in {"forward": shift, "forward2": shifts[1], "fixed_average": shift, "strike": in_strike}.items():
        if (column := getattr(options, name)) is not None:
            object.__setattr__(moved, name, immutable(xp.asarray(column) + move))
    if isinstance(curve := options.curve, FuturesCurve):
        object.__setattr__(moved, "curve", with_static(curve, price=immutable(xp.asarray(curve.price) + shift)))
    object.__setattr__(moved, "shifts", tuple(np.add(options.shifts, shifts).tolist()))
    return moved
