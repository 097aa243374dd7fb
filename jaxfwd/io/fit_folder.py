"""The market that a fit was made in, as its folder keeps it: the date, the curve and the interest rates."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxfwd.contracts.options import Options, names_of, own_forwards
from jaxfwd.contracts.quoted_prices import QuotedPrices
from jaxfwd.contracts.rates import rates_in
from jaxfwd.contracts.terms import distinct, end_to_end, take
from jaxfwd.contracts.underlyings import SWAPTION
from jaxfwd.errors import InputError
from jaxfwd.fitting.fit import Fit
from jaxfwd.io.curve_file import read_curves
from jaxfwd.io.model_file import MODEL_FILE, load_model
from jaxfwd.io.rates_file import read_rates
from jaxfwd.io.tables.source import Dialect, Source
from jaxfwd.io.tables.text import read_bytes
from jaxfwd.market.commodities import NO_COMMODITY, CommodityId, commodity_named
from jaxfwd.market.curves import AbstractCurve, FuturesCurve, curve_of
from jaxfwd.market.dates import NO_DATE, Day
from jaxfwd.market.listed_table import read_listed
from jaxfwd.market.rates import Rates
from jaxfwd.models.joint import AnyModel, JointModel
from jaxfwd.runtime.annotations import FilePath

CURVE_FILE, RATES_FILE, QUOTED_FILE = "curve.csv", "rates.csv", "quoted.parquet"
NO_FORWARD = "no forward"
_MAX_BYTES = 64 << 20


class FitMarket(NamedTuple):
    """A folder of an earlier release has no `curve` and no `rates`. Only a joint fit has `commodities`.

    Curves and rates are by the commodity's name, and those under a blank one serve all.
    """

    date: Day
    commodity: str
    commodities: tuple[str, ...] | None
    curve: Path | dict[str, FuturesCurve] | None
    rates: dict[str, Rates]


def as_written(dialect: Dialect) -> Dialect:
    """For a file that jaxfwd wrote, to which only the user's listed products apply."""
    return Dialect(decimal=".", products=dialect.products)


def _about(model: AnyModel) -> tuple[Day, str, tuple[str, ...] | None]:
    date, commodity = (np.datetime64(model.fitted.date), model.fitted.commodity) if model.fitted else (NO_DATE, "")
    return (date, "", tuple(model.commodities)) if isinstance(model, JointModel) else (date, commodity or "", None)


def read_fit_folder(path: FilePath) -> FitMarket:
    if not (folder := Path(path)).is_dir():
        raise InputError(f"{path}: is not a fit's folder; name the --out of calibrate, which holds {MODEL_FILE}")
    curve, rates = folder / CURVE_FILE, folder / RATES_FILE
    return FitMarket(
        *_about(load_model(folder)),
        curve if curve.exists() else None,
        read_rates(Source(rates, Dialect(decimal=".")), np.array([NO_DATE])) if rates.exists() else {},
    )


def quoted_in_folder(path: FilePath) -> QuotedPrices | None:
    """A folder of an earlier release has none."""
    if not (file := Path(path, QUOTED_FILE)).is_file():
        return None
    try:
        return {each.name: each.to_numpy() for each in pl.read_parquet(read_bytes(file, _MAX_BYTES))}
    except pl.exceptions.PolarsError:
        raise InputError(f"{file}: is damaged; delete it, or calibrate again") from None


def _quoted_curve(options: Options, commodity: CommodityId) -> FuturesCurve:
    """The median forward of each contract of one commodity in a book."""
    legs = end_to_end(options.terms.legs[: len(options.contracts)])
    is_own = np.resize((options.expiry >= 0) & ~options.terms.is_on(SWAPTION), len(legs.first)) & (legs.first >= 0)
    rows = np.flatnonzero(is_own & legs.commodity.facts(lambda each: each == commodity or not each))
    legs, price = take(legs, rows), np.ravel(own_forwards(options))[rows]
    members, contract = distinct((legs.first, legs.last))
    medians = [np.median(price[contract == number]) for number in range(len(members))]
    months = None if np.isnat(legs.month).any() else legs.month[members]
    return FuturesCurve(legs.first[members], medians, legs.last[members], options.valuation_date[0], months).of(
        commodity
    )


def market_of(fit: Fit, futures: list[AbstractCurve | None]) -> FitMarket:
    """Its curves are the first of the `futures` that came with the quotes, or else the quotes' own forwards."""
    options = fit.quotes.options[~np.char.startswith(fit.quotes.set_aside.astype(str), NO_FORWARD)]
    held, curves, rates = [each for each in options.terms.legs[0].commodity.values if each], {}, {}
    for name in fit.commodities or [""]:
        commodity = next((each for each in held if not name or each.name_among([name])), NO_COMMODITY)
        came = (curve_of(each, commodity) for each in futures)
        own = (each for each in came if isinstance(each, FuturesCurve) and not each.commodity.differs_from(commodity))
        curves[name] = next(own, None) or _quoted_curve(options, commodity)
        rates[name] = rates_in(options[names_of(options) == commodity.name] if name else options)
    return FitMarket(*_about(fit.model), curves, rates)


def opened(fit: Fit | FilePath) -> tuple[AnyModel, FitMarket]:
    """With a curve and a date."""
    market = market_of(fit, [fit.quotes.options.curve]) if isinstance(fit, Fit) else read_fit_folder(fit)
    if market.curve is None or np.isnat(market.date):
        name = "the fit" if isinstance(fit, Fit) else fit
        raise InputError(f"{name}: has no {CURVE_FILE} or no date; calibrate again, to quotes with a valuation_date")
    return fit.model if isinstance(fit, Fit) else load_model(fit), market


def curves_in(fit: FitMarket, dialect: Dialect) -> dict[str, FuturesCurve]:
    """By each commodity's key, which is blank unless the fit is joint."""
    if isinstance(fit.curve, Path):
        found = read_curves(Source(fit.curve, as_written(dialect)), NO_DATE, ())
    else:
        listed = read_listed(dialect.products)
        found = {commodity_named(name, listed).key: each for name, each in (fit.curve or {}).items()}
    return {key if fit.commodities else "": each for key, each in found.items()}


def _curve_frame(curve: FuturesCurve) -> pl.DataFrame:
    """With each future's code, or else its month, if all are known."""
    frame, future = curve.to_frame().drop("month", strict=False), curve.commodity.future
    codes = [future.code(month) if future else str(month) for month in curve.months] if curve.month else []
    return frame.insert_column(1, pl.Series("contract", codes)) if codes else frame


def market_frames(market: FitMarket) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The curve and the rates, as a folder has them."""
    assert isinstance(market.curve, dict)

    def stacked(frames: dict[str, pl.DataFrame]) -> pl.DataFrame:
        named = (
            each.select(pl.lit(name).alias("commodity"), pl.all()) if name else each for name, each in frames.items()
        )
        return pl.concat(named, how="diagonal_relaxed")

    rates = {name: pl.DataFrame(each._asdict()) for name, each in market.rates.items()}
    return stacked({name: _curve_frame(each) for name, each in market.curve.items()}), stacked(rates)
