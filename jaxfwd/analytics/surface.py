"""A model's volatilities by contract and delta."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from jaxfwd.analytics.valuation import price
from jaxfwd.contracts.options import Options, changed
from jaxfwd.contracts.volatility import implied_vol
from jaxfwd.market.black import log_strike_at
from jaxfwd.market.frames import ShownAsTable, as_frame
from jaxfwd.market.result import Status
from jaxfwd.models.joint import AnyModel

if TYPE_CHECKING:
    import polars as pl

Grid = Float[np.ndarray, "contracts deltas"]

_MOST_STEPS, _CLOSE = 30, 1e-7


@dataclasses.dataclass(frozen=True)
class Surface(ShownAsTable):
    """Black's volatilities of European options, with a row for each contract and a column for each delta.

    Attributes:
        contracts: Each one's `valuation_date`, `contract`, `expiry`, `delivery` and `forward`, and any `commodity` and
            `delivery_end`.
        delta: Black's forward deltas. A put's is negative.
        strike: Those at which the model's own volatility gives that delta.
        implied_vol: That volatility.
        status: The `Status` of each price.

    Examples:
        >>> [field for field in jaxfwd.Surface.__dataclass_fields__][1:4]
        ['delta', 'strike', 'implied_vol']
    """

    contracts: dict[str, np.ndarray]
    delta: Float[np.ndarray, " deltas"]
    strike: Grid
    implied_vol: Grid
    status: Int[np.ndarray, "contracts deltas"]

    def to_frame(self) -> "pl.DataFrame":
        """The surface as a long table, which is itself one of quotes.

        Returns:
            A Polars frame with a row for each contract and delta.
        """
        own = {"delta": np.tile(self.delta, len(self.strike)), "strike": self.strike, "implied_vol": self.implied_vol}
        return as_frame({name: each.repeat(len(self.delta)) for name, each in self.contracts.items()} | own)

    def _shown(self) -> "pl.DataFrame":
        names = {name: self.contracts.get(name) for name in ("commodity", "contract", "expiry")}
        return as_frame(names | {f"{delta:g}": each.round(4) for delta, each in zip(self.delta, self.implied_vol.T)})


def by_delta(model: AnyModel, months: Options, deltas: Float[np.ndarray, " deltas"]) -> tuple[Grid, Grid, np.ndarray]:
    """The strikes, volatilities and statuses on each of the European `months`, by the secant method."""
    options, calls = months[np.arange(len(months)).repeat(len(deltas))], np.tile(deltas % 1, len(months))
    logs, last = np.zeros(len(options)), None
    for _ in range(_MOST_STEPS):
        options = changed(options, strike=np.asarray(options.forward) * np.exp(logs), is_call=logs >= 0)
        vols = np.asarray(implied_vol(options, prices := price(model, options)))
        miss = log_strike_at(calls, vols * np.sqrt(options.expiry)) - logs
        if not (abs(miss) > _CLOSE).any():
            break
        with np.errstate(all="ignore"):
            rate = 1 if last is None else np.nan_to_num((last[0] - logs) / (miss - last[1]), nan=1).clip(0.1, 10)
        last, logs = (logs, miss), logs + np.nan_to_num(rate * miss)
    status = np.where((abs(miss) <= _CLOSE) | ~np.asarray(prices.ok), prices.status, Status.TOLERANCE_NOT_MET)
    shape = len(months), len(deltas)
    return np.reshape(options.strike, shape), vols.reshape(shape), status.reshape(shape)
