"""`surface`: the options on each month of a fit's curve."""

import contextlib

import numpy as np

from jaxfwd.analytics.surface import Surface, by_delta
from jaxfwd.contracts.options import Options
from jaxfwd.contracts.quoted_prices import QuotedPrices, quoted_prices
from jaxfwd.errors import InputError
from jaxfwd.fitting.fit import Fit
from jaxfwd.fitting.probes import EXPIRY_LAG
from jaxfwd.io.fit_folder import FitMarket, curves_in, market_of, opened, quoted_in_folder
from jaxfwd.io.tables.source import Dialect
from jaxfwd.market.commodities import commodity_named
from jaxfwd.market.curves import FuturesCurve
from jaxfwd.market.dates import DAYS_A_YEAR
from jaxfwd.market.listed import Listed, Option
from jaxfwd.market.listed_table import read_listed
from jaxfwd.models.calendar import with_record
from jaxfwd.models.joint import AnyModel
from jaxfwd.runtime.annotations import FilePath, Numbers
from jaxfwd.runtime.arrays import floats

DELTAS = (-0.1, -0.25, 0.5, 0.25, 0.1)


def _usual_expiries(curve: FuturesCurve, quoted: QuotedPrices | None) -> np.ndarray:
    """That of a contract's last quote, or else as long before its delivery as most quotes' are."""
    days = np.array(curve.delivery) * DAYS_A_YEAR
    if not (quoted and len(quoted["expiry"])):
        return curve.dates(np.array(curve.delivery) - EXPIRY_LAG)
    own = np.where(abs(days[:, None] - quoted["delivery"]) < 0.5, quoted["expiry"], np.nan)
    usual = days - np.median(quoted["delivery"] - quoted["expiry"]).clip(0)
    return curve.dates(np.where(np.isnan(own).all(axis=1), usual, np.fmax.reduce(own, axis=1)) / DAYS_A_YEAR)


def _contracts(curve: FuturesCurve, quoted: QuotedPrices | None, listed: Listed) -> dict[str, np.ndarray]:
    """Those whose option has not expired. A listed one has its code and the expiry of its usual option."""
    first, last, expiry = curve.dates(curve.delivery), curve.dates(curve.delivery_end), _usual_expiries(curve, quoted)
    names = np.where(np.isnat(curve.months), "", curve.months.astype(str)).astype(object)
    for row, found in enumerate(map(curve.commodity.contract_on, first, last)):
        if found:
            names[row], option = found[0].code(found[1]), listed.get(found[0].option)
            expiry[row] = option.series(found[1]).expiry if isinstance(option, Option) else expiry[row]
    columns = {"valuation_date": np.full(len(first), curve.dates(0.0)), "contract": names.astype(str), "expiry": expiry}
    columns |= {"delivery": first, "delivery_end": last, "forward": np.asarray(curve.price)}
    return {name: each[(expiry > curve.dates(0.0)) & (columns["forward"] > 0)] for name, each in columns.items()}


def _surface(
    model: AnyModel, market: FitMarket, quoted: QuotedPrices | None, wanted: np.ndarray, dialect: Dialect
) -> Surface:
    curves, listed, parts = curves_in(market, dialect), read_listed(dialect.products), []
    for name in market.commodities or [market.commodity]:
        commodity = commodity_named(name, listed)
        own = _contracts(curves[commodity.key if market.commodities else ""].of(commodity), quoted, listed)
        parts.append(({"commodity": np.full(len(own["expiry"]), name)} if market.commodities else {}) | own)
    contracts = {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}
    if not len(contracts["expiry"]):
        raise InputError("the fit's curve has no contract with a positive price and an option that is yet to expire")
    if (contracts["delivery_end"] == contracts["delivery"]).all():
        del contracts["delivery_end"]
    terms = {name: each for name, each in contracts.items() if name != "contract"}
    months = Options(**terms, strike=contracts["forward"], exercise="european")  # type: ignore[arg-type]
    return Surface(contracts, wanted, *by_delta(model, months, wanted))


def surface(fit: Fit | FilePath, deltas: Numbers = DELTAS, *, dialect: Dialect | None = None) -> Surface:
    """The fitted volatilities by delta, for each month of a fit's curve whose forward is positive.

    Args:
        fit: A `Fit`, or the folder that `jaxfwd calibrate` wrote.
        deltas: Black's forward deltas, between -1 and 1. A put's is negative.
        dialect: Its `products` are any listed ones of your own.

    Returns:
        A row for each contract.

    Examples:
        >>> terms = dict(expiry="2026-06-15", delivery="2026-06-22", forward=70.0, valuation_date="2026-01-15")
        >>> quotes = jaxfwd.Quotes(jaxfwd.Options(strike=[65, 75], **terms), implied_vol=[0.31, 0.3])
        >>> fit = jaxfwd.calibrate(quotes, jaxfwd.heston(0.09, 1.5, 0.09, 0.5, -0.4), marks_only=True)
        >>> print(jaxfwd.surface(fit, [-0.25, 0.25]).strike.round(-1))
        [[60. 80.]]
    """
    wanted, dialect = np.ravel(floats(deltas, "deltas")), dialect or Dialect()
    if not (len(wanted) and ((abs(wanted) > 0) & (abs(wanted) < 1)).all()):
        raise InputError("deltas must lie between -1 and 1, and not be 0, as in --deltas=-0.25,0.5,0.25")
    quoted = quoted_prices(fit.quotes) if isinstance(fit, Fit) else quoted_in_folder(fit)
    return _surface(*opened(fit), quoted, wanted, dialect)


def quoted_surface(fit: Fit) -> Surface | None:
    """On the quoted contracts alone, if they have dates and any has a positive price."""
    market = market_of(fit, [])
    if np.isnat(market.date):
        return None
    with contextlib.suppress(InputError):
        # A spread's second leg may lie beyond the quotes, which is no cause for a warning here.
        return _surface(with_record(fit.model, None), market, quoted_prices(fit.quotes), np.array(DELTAS), Dialect())
    return None
