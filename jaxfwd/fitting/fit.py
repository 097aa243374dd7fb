"""The outcome of a calibration."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxfwd.contracts.quotes import Quotes
from jaxfwd.errors import InputError
from jaxfwd.fitting.co_movement import CoMovement
from jaxfwd.fitting.restarts import Restarts
from jaxfwd.fitting.spread_ratios import SpreadRatios
from jaxfwd.market.frames import ShownAsTable, as_frame, named_values
from jaxfwd.market.history import CorrelationTarget
from jaxfwd.market.result import Result
from jaxfwd.models.joint import AnyModel
from jaxfwd.models.model import Model

if TYPE_CHECKING:
    import polars as pl

_SOURCES = {
    "prior": "the prior alone, so prices of spreads are not ok; fit a history of futures prices too (--history)",
    "history": "the history of futures prices",
    "spread quotes": "the quotes of spread options",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Fit(ShownAsTable):
    """What `calibrate` returns.

    Attributes:
        model: The fitted model.
        quotes: What it was fitted to.
        prices: The model's price for every quote, used or not, at the default tolerance.
        model_vol: The volatility of each of those prices, in the units of `quotes.market_vol`.
        rms: The unweighted root-mean-square error of the calls and puts used, in volatility points. Under a shift
            those are of the shifted forward, so that a point is about 1% of that in normal volatility.
        converged: Whether the search stopped because it could gain no more.
        reason: Why it stopped.
        iterations: How many steps it took.
        start: A description of the starting model.
        free_parameters: How many numbers were fitted.
        undetermined: The parameters that others can stand in for, so that their values mean little on their own.
        correlation_target: The history's correlations by time to delivery, if there was one.
        warnings: Reasons for care.
        implausible: Those of the warnings that keep the fit from being `ok`.
        correlation_source: What fixed the correlation across deliveries, such as `"prior"` or `"history"`.
        model_spreads: The volatilities of calendar spreads under the model, as shares of their first leg's.
        history_spreads: The same in the history.
        spread_rms: The root-mean-square error in the logarithm of any spread quotes' normal volatilities.
        commodities: In a joint fit, that of each commodity's own quotes.
        co_movements: In a full joint fit, each pair's `names`, and by `delivery` its correlation in the `model` and
            the `target` that its `source` set.
        restarts: If they were asked for: each one's `rms`, and the root-mean-square relative difference from this fit
            of its prices at the money, for the `months` at half their life and for the `spreads` of adjacent ones.

    Examples:
        >>> options = jaxfwd.Options(expiry=[0.5] * 3 + [1.0] * 3, forward=70.0, strike=[60.0, 70.0, 80.0] * 2)
        >>> quotes = jaxfwd.Quotes(options, implied_vol=[0.34, 0.31, 0.29, 0.33, 0.305, 0.29])
        >>> fit = jaxfwd.calibrate(quotes, jaxfwd.heston(0.09, 1.5, 0.09, 0.5, -0.4), max_iterations=1)
        >>> fit.converged, fit.reason
        (False, 'it reached the limit of 1 iterations')
    """

    model: AnyModel
    quotes: Quotes
    prices: Result
    model_vol: np.ndarray
    rms: float
    converged: bool
    reason: str
    iterations: int
    start: str
    free_parameters: int
    undetermined: tuple[str, ...]
    correlation_target: CorrelationTarget | None
    warnings: tuple[str, ...]
    implausible: tuple[str, ...] = ()
    correlation_source: str = "prior"
    model_spreads: SpreadRatios | None = None
    history_spreads: SpreadRatios | None = None
    spread_rms: float | None = None
    commodities: dict[str, "Fit"] = dataclasses.field(default_factory=dict)
    co_movements: tuple[CoMovement, ...] = ()
    restarts: Restarts | None = None

    @property
    def ok(self) -> bool:
        """Whether the search converged on plausible dynamics, and every quote used was repriced to tolerance."""
        repriced = np.isfinite(self.rms) and np.asarray(self.prices.ok)[self.quotes.used].all()
        return bool(self.converged and repriced and not self.implausible)

    def to_frame(self) -> "pl.DataFrame":
        """Every quote beside the model's price for it.

        Returns:
            The frame of `Quotes.to_frame`, with `model_price`, `model_vol`, `error` and `status`.

        Examples:
            >>> quotes = jaxfwd.Quotes(jaxfwd.Options(expiry=0.5, forward=70.0, strike=70.0), implied_vol=0.3)
            >>> jaxfwd.calibrate(quotes, jaxfwd.heston(0.09, 1.5, 0.09, 0.5, -0.4)).to_frame()["status"].to_list()
            ['ok']
        """
        model = {"model_price": self.prices.value, "model_vol": self.model_vol, "error": self.prices.error}
        return self.quotes.to_frame().hstack(as_frame(model | {"status": self.prices.reasons}))

    def __repr__(self) -> str:
        return str(self)

    def _shown(self) -> "pl.DataFrame":
        rows = {"ok": self.ok, "error, points": f"{self.rms:.3f}"}
        rows |= {f"error of {name}": f"{each.rms:.3f}" for name, each in self.commodities.items()}
        rows |= {} if self.spread_rms is None else {"error of spreads": f"{self.spread_rms:.1%}"}
        rows |= {"quotes used": f"{self.quotes.used.sum():,} of {len(self.quotes):,}", "iterations": self.iterations}
        return named_values(rows | {"correlation from": self.correlation_source, "warnings": len(self.warnings)})


def sole_model(fit: Fit) -> Model:
    if not isinstance(fit.model, Model):
        raise InputError(
            f"this takes the fit of one commodity, such as fit.commodities[{next(iter(fit.commodities))!r}]"
        )
    return fit.model


def correlation_note(fit: Fit) -> str:
    sources = " and ".join(_SOURCES.get(each, each) for each in fit.correlation_source.split(", "))
    between = (
        f" That of {':'.join(each.names)} is about {np.median(each.model):.3f}, "
        f"by {_SOURCES.get(each.source, each.source)}."
        for each in fit.co_movements
        if each.model is not None
    )
    return f"The correlation across deliveries is fixed by {sources}.{''.join(between)}"
