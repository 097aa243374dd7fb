"""The market that a fit was made in, as its folder keeps it: the date, the curve and the interest rates."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxfwd.errors import InputError
from jaxfwd.io.model_file import MODEL_FILE, load_model
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.source import Dialect, Source
from jaxfwd.io.tables.table import Layout, read_table
from jaxfwd.market import columns
from jaxfwd.market.curves import FuturesCurve
from jaxfwd.market.dates import NO_DATE, date_after
from jaxfwd.market.listed import Listed, contract_on
from jaxfwd.market.options import Options, names_of, of_underlying, own_forwards
from jaxfwd.market.rates import Rates
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.models.joint import JointModel
from jaxfwd.runtime.annotations import FilePath

CURVE_FILE, RATES_FILE = "curve.csv", "rates.csv"
_LAYOUT = Layout(("years", "rate"), ("years", "rate"))


class FitFolder(NamedTuple):
    """A folder of an earlier release has no `curve` and no `rates`. Only a joint fit has `commodities`."""

    date: np.datetime64
    curve: Path | None
    rates: Rates | None
    commodities: tuple[str, ...] | None


def as_written(dialect: Dialect) -> Dialect:
    """For a file that jaxfwd wrote, to which only the user's listed products apply."""
    return Dialect(decimal=".", products=dialect.products)


def _read_rates(path: Path) -> Rates:
    table = read_table(Source(path, Dialect(decimal=".")), _LAYOUT)
    with table.located():
        years, rate = (Cells(table).numbers(field) for field in _LAYOUT.fields)
        columns.require(np.diff(years, prepend=-1) > 0, "years", "must be above that of the row before", years)
        columns.require(abs(rate) <= 1, "rate", "must be a fraction a year, such as 0.03 for 3%", rate)
    return Rates(years, rate)


def read_fit_folder(path: FilePath) -> FitFolder:
    if not (folder := Path(path)).is_dir():
        raise InputError(f"{path}: is not a fit's folder; name the --out of calibrate, which holds {MODEL_FILE}")
    model, curve, rates = load_model(folder), folder / CURVE_FILE, folder / RATES_FILE
    return FitFolder(
        np.datetime64(model.fitted.date) if model.fitted else NO_DATE,
        curve if curve.exists() else None,
        _read_rates(rates) if rates.exists() else None,
        tuple(model.commodities) if isinstance(model, JointModel) else None,
    )


def quoted_curve(options: Options, name: str) -> FuturesCurve:
    """The median forward of each contract of one commodity in a book."""
    first, last = np.concatenate(options.contracts, axis=1)
    price = np.ravel(own_forwards(options))
    is_own = np.resize((options.expiry >= 0) & ~of_underlying(options, lambda each: each.reads_curve), len(first))
    is_own &= np.concatenate([names_of(options, leg) for leg in range(len(options.contracts))]) == name
    first, last, price = (column[is_own & (first >= 0)] for column in (first, last, price))
    members, contract = distinct_rows(first, last)
    medians = [np.median(price[contract == number]) for number in range(len(members))]
    return FuturesCurve(first[members], medians, last[members], options.valuation_date[0])


def curve_frame(curve: FuturesCurve, commodity: str, listed: Listed) -> pl.DataFrame:
    """With each future's code, or else its month, if all are known."""
    frame = curve.to_frame().drop("month", strict=False)
    if not (curve.valuation_date and curve.lists_futures):
        return frame
    days = (
        np.array(curve.month, "datetime64[D]")
        if curve.month
        else date_after(np.datetime64(curve.valuation_date), np.array(curve.delivery))
    )
    found = [contract_on(listed, commodity, day, day) for day in days]
    codes = [each.code for each in found if each] if all(found) else [month[:7] for month in curve.month]
    return frame.insert_column(1, pl.Series("contract", codes)) if codes else frame
