"""`explain`: one book in the markets of two days' fits."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxfwd.analytics.explain import Explanation, explained
from jaxfwd.analytics.reach import warn_of_reach
from jaxfwd.analytics.rolling import fixes_unseen, with_lost_contracts
from jaxfwd.contracts.volatility import underlying
from jaxfwd.errors import InputError
from jaxfwd.fitting.fit import Fit
from jaxfwd.io.fit_folder import FitMarket, curves_in, opened
from jaxfwd.io.options_file import OptionsFile, priceable, read_options_file
from jaxfwd.io.symbols import Symbols
from jaxfwd.io.tables.source import Dialect
from jaxfwd.io.tables.text import without_repeated_notes
from jaxfwd.market.curves import FuturesCurve
from jaxfwd.market.dates import DAYS_A_YEAR, ONE_DAY
from jaxfwd.market.result import Status
from jaxfwd.models.joint import AnyModel, commodities_of
from jaxfwd.runtime.annotations import FilePath, Frame, Number
from jaxfwd.simulation.engine import DEFAULT_PATHS


class TwoDays(NamedTuple):
    """The book on each day's curve and rates, both as of the first day.

    A row `is_estimated` if it needs a price that neither fit has.
    """

    models: tuple[AnyModel, AnyModel]
    dates: tuple[np.datetime64, np.datetime64]
    before: OptionsFile
    after: OptionsFile
    is_estimated: Bool[np.ndarray, " options"]

    def explained(self, tolerance: Number | None, paths: int, seed: int) -> Explanation:
        books, days = (priceable(self.before), priceable(self.after)), int((self.dates[1] - self.dates[0]) / ONE_DAY)
        with self.before.table.located():
            found = explained(self.models, books, days, tolerance=tolerance, paths=paths, seed=seed)
        return found._replace(
            status=np.where(self.is_estimated & (found.status == 0), Status.FORWARD_ESTIMATED, found.status)
        )


def two_days(
    fits: tuple[Fit | FilePath, Fit | FilePath], path: FilePath | Frame, dialect: Dialect, symbol: Symbols
) -> TwoDays:
    (model, first), (later_model, later) = map(opened, fits)
    if (days := int((later.date - first.date) / ONE_DAY)) < 0:
        raise InputError(f"the later fit is of {later.date}, before the first, of {first.date}; swap them")
    if bool(first.commodities) != bool(later.commodities):
        raise InputError("only one of the two is a joint fit; fit both days alike")

    def read(curves: dict[str, FuturesCurve], fit: FitMarket) -> OptionsFile:
        return read_options_file(
            path, None, None, curves.get("", curves), dialect, symbol, fit=fit, joint=first.commodities
        )

    def merged(factor: float) -> dict[str, FuturesCurve]:
        return {key: with_lost_contracts(old.get(key, each), each, factor) for key, each in new.items()}

    rates = {name: each._replace(years=each.years + days / DAYS_A_YEAR) for name, each in later.rates.items()}
    with without_repeated_notes():
        old, new = (
            {key: each.seen_from(first.date) for key, each in curves_in(fit, dialect).items()} for fit in (first, later)
        )
        before, after = read(old, first), read(merged(1.0), first._replace(rates=rates))
        if (before.options.valuation_date != first.date).any():
            raise InputError(
                f"{before.table.path}: its valuation_date is not the first fit's, {first.date}; drop that column"
            )
        is_lost = underlying(read(merged(1.01), first).options) != underlying(after.options)
    return TwoDays(
        (model, later_model), (first.date, later.date), before, after, is_lost | fixes_unseen(before.options, days)
    )


def explain(
    fit: Fit | FilePath,
    later_fit: Fit | FilePath,
    book: FilePath | Frame,
    *,
    dialect: Dialect | None = None,
    symbol: Symbols = None,
    tolerance: Number | None = None,
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
) -> Explanation:
    """Split each position's change in value between two days into time, the curve and volatility.

    Args:
        fit: The first day's `Fit`, or the folder that `jaxfwd calibrate` wrote.
        later_fit: The later day's.
        book: A file or a frame, as for `read_options`, of what was held on the first day. Each fit gives the forwards.
        dialect: What the file cannot say for itself.
        symbol: Picks listed products.
        tolerance: As for `price`.
        paths: How many paths the simulated products take.
        seed: That of their random numbers.

    Returns:
        An entry for each position, in its own currency.

    Examples:
        >>> def fit_on(day, forward):
        ...     terms = dict(expiry="2026-06-15", delivery="2026-06-22", forward=forward, valuation_date=day)
        ...     quotes = jaxfwd.Quotes(jaxfwd.Options(strike=[65, 75], **terms), implied_vol=[0.31, 0.3])
        ...     return jaxfwd.calibrate(quotes, jaxfwd.heston(0.09, 1.5, 0.09, 0.5, -0.4), marks_only=True)
        >>> book = {"product": ["future"], "delivery": ["2026-06-22"], "quantity": [1000]}
        >>> print(jaxfwd.explain(fit_on("2026-01-15", 70.0), fit_on("2026-01-16", 71.0), book).curve)
        [1000.]
    """
    days = two_days((fit, later_fit), book, dialect or Dialect(), symbol)
    warn_of_reach(commodities_of(days.models[0]), days.before.options)
    return days.explained(tolerance, paths, seed)
