"""A file of quotes as it was understood, in the standard columns, so that it can be read again."""

from typing import Any

import numpy as np
import polars as pl

from jaxfwd.contracts.arguments import LEGS, NAME_FIELDS
from jaxfwd.contracts.options import Options, has_several_commodities, is_across, names_of, quoted_in
from jaxfwd.contracts.quotes import Quotes
from jaxfwd.io.options_file import OptionsFile
from jaxfwd.io.quotes_file import quote_columns
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.headers import ALIASES, normalised
from jaxfwd.market.dates import as_dates_if_whole
from jaxfwd.models.calendar import quotes_on_the_marks


def _of_legs(file: OptionsFile, options: Options) -> dict[str, np.ndarray]:
    today, found = options.valuation_date, {}
    for leg, (first, last), forward in zip(LEGS, options.contracts, (options.forward, options.forward2)):
        found[f"delivery{leg}"] = as_dates_if_whole(first, today)
        if (last > first).any():
            found[f"delivery_end{leg}"] = as_dates_if_whole(np.where(last > first, last, np.nan), today)
        found[f"forward{leg}"] = np.where(file.has_forward & ~np.isnan(first), np.asarray(forward), np.nan)
    return {"expiry": as_dates_if_whole(options.expiry, today)} | found


def _standard(file: OptionsFile, options: Options) -> dict[str, Any]:
    table, stated, today, terms = file.table, file.stated, options.valuation_date, options.terms
    found: dict[str, Any] = {} if np.isnat(today).all() else {"valuation_date": today}
    found |= {name: table.text(name) for name in (*NAME_FIELDS, "currency", "load") if name in table.places}
    if has_several_commodities(options):
        found |= {"commodity": names_of(options)} | (
            {"commodity2": names_of(options, 1)} if is_across(options).any() else {}
        )
    found |= _of_legs(file, options) | {"strike": options.strike, "type": np.where(options.is_call, "call", "put")}
    found |= quote_columns(table, Cells(table), quoted_in(options, "normal"))
    found |= {"discount": options.discount, "exercise": np.where(options.is_american, "american", "european")}
    if "premium_style" in stated or terms.payoff.is_margined.any():
        found["premium_style"] = np.where(terms.payoff.is_margined, "margined", "upfront")
    times = {name: stated.numbers(name) for name in ("payment_date", "average_start") if name in stated}
    found |= {name: as_dates_if_whole(years, today) for name, years in times.items()}
    found |= {"product": options.product} if any(stated.products.values) else {}
    found |= {"quantity": options.quantity} if "quantity" in stated or "side" in stated else {}
    found |= {"calendar": table.text("calendar")} if "calendar" in stated else {}
    return found | {
        name: stated.numbers(name) for name in ("rate", "fixed_average", "ratio", "ratio2") if name in stated
    }


def vol_kinds(quotes: Quotes, rows: np.ndarray | slice = np.s_[:]) -> dict[str, np.ndarray]:
    """A column that tells the two volatilities apart, if the products alone do not."""
    has_both = (quotes.is_normal & quotes.used & quoted_in(quotes.options, "black")).any()
    return {"vol_kind": np.where(quotes.is_normal[rows], "normal", "black")} if has_both else {}


def normalised_quotes(file: OptionsFile, quotes: Quotes) -> pl.DataFrame:
    """The file's other columns follow. One that could be taken for a standard column is renamed."""
    table, columns = file.table, _standard(file, quotes_on_the_marks(None, quotes).options)
    results = vol_kinds(quotes) | {"market_vol": quotes.market_vol, "set_aside": quotes.set_aside.astype(str)}
    for place, header in enumerate(table.headers):
        if place not in table.places.values() and header not in results:
            is_taken = normalised(header) in map(normalised, ALIASES) and (
                header in ALIASES or normalised(header) in map(normalised, columns)
            )
            name = f"{header} in file" if is_taken or not header else header
            while name in columns:
                name += "_"
            columns[name] = table.cells.to_series(place)
    frame = pl.DataFrame(
        {name: each if isinstance(each, pl.Series) else np.asarray(each) for name, each in (columns | results).items()}
    )
    return frame.fill_nan(None)


def looked_up_columns(file: OptionsFile, options: Options) -> dict[str, np.ndarray]:
    """Each date and forward that the file did not give. Beside a column of that field, its name ends in `_used`."""
    found = _of_legs(file, options)
    taken = {*file.table.places, *file.table.headers}
    return {name + "_used" * (name in taken): found[name] for name in file.looked_up if name in found}
