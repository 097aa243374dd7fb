"""The outcome of a calibration."""

import dataclasses

import numpy as np

from jaxfwd.fitting.history import CorrelationTarget
from jaxfwd.fitting.spread_ratios import SpreadRatios
from jaxfwd.market.quotes import Quotes
from jaxfwd.market.result import Result
from jaxfwd.models.model import Model

_SOURCES = {
    "prior": "the prior alone, so spreads are rough; fit a history of futures prices too (--history)",
    "history": "the history of futures prices",
    "spread quotes": "the quotes of spread options",
}


@dataclasses.dataclass(frozen=True)
class Fit:
    """A calibrated `model`. `prices` and `model_vol` are for every quote, used or not, at the default tolerance.

    `rms` is the unweighted root-mean-square error of the calls and puts used, in volatility points, and `spread_rms`
    that in the logarithm of any spreads' normal volatilities. `undetermined` names the parameters that others can
    stand in for, so that their fitted values mean little on their own.
    `warnings` are reasons for care, and those that are also in `implausible` keep the fit from being `ok`.
    `correlation_source` is what fixed the correlation across deliveries, such as `"prior"` or `"history"`.
    `model_spreads` and `history_spreads` hold the volatilities of calendar spreads, relative to their first leg's.
    """

    model: Model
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

    @property
    def ok(self) -> bool:
        """Whether the search converged on plausible dynamics, and every quote used was repriced to tolerance."""
        repriced = np.isfinite(self.rms) and np.asarray(self.prices.ok)[self.quotes.used].all()
        return bool(self.converged and repriced and not self.implausible)


def correlation_note(fit: Fit) -> str:
    return (
        f"The correlation across deliveries is fixed by {_SOURCES.get(fit.correlation_source, fit.correlation_source)}."
    )
