"""A file of quotes as it was understood, in the standard columns, so that it can be read again."""

from typing import Any

import numpy as np
import polars as pl

from jaxfwd.io.options_file import OptionsFile
from jaxfwd.io.quotes_file import quote_columns
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.headers import ALIASES, normalised
from jaxfwd.market.commodities import NAME_FIELDS
from jaxfwd.market.dates import as_dates_if_whole
from jaxfwd.market.options import Options, quoted_in
from jaxfwd.market.quotes import Quotes


def _standard(file: OptionsFile) -> dict[str, Any]:
    table, options, fields, today = file.table, file.options, file.fields, file.options.valuation_date
    found: dict[str, Any] = {} if np.isnat(today).all() else {"valuation_date": today}
    found |= {name: table.text(name) for name in ("symbol", "contract", *NAME_FIELDS) if name in table.places}
    found |= {name: fields[name] for name in NAME_FIELDS if name in fields}
    found["expiry"] = as_dates_if_whole(options.expiry, today)
    for leg, (first, last), forward in zip(("", "2"), options.contracts, (options.forward, options.forward2)):
        found[f"delivery{leg}"] = as_dates_if_whole(first, today)
        found |= {f"delivery_end{leg}": as_dates_if_whole(last, today)} if (last > first).any() else {}
        found[f"forward{leg}"] = np.where(file.has_forward & ~np.isnan(first), np.asarray(forward), np.nan)
    found |= {"strike": options.strike, "type": np.where(options.is_call, "call", "put")}
    found |= quote_columns(table, Cells(table), quoted_in(options, "normal"))
    found |= {"discount": options.discount, "exercise": np.where(options.is_american, "american", "european")}
    found |= {
        name: as_dates_if_whole(fields[name], today) for name in ("payment_date", "average_start") if name in fields
    }
    found |= {"product": options.product} if "product" in fields else {}
    found |= {"quantity": options.quantity} if {"quantity", "side"} & fields.keys() else {}
    further = (name for name in ("rate", "fixed_average", "calendar", "ratio", "ratio2") if name in fields)
    return found | {name: np.broadcast_to(fields[name], len(options)) for name in further}


def vol_kinds(quotes: Quotes, rows: np.ndarray | slice = np.s_[:]) -> dict[str, np.ndarray]:
    """A column that tells the two volatilities apart, if the products alone do not."""
    has_both = (quotes.is_normal & quotes.used & quoted_in(quotes.options, "black")).any()
    return {"vol_kind": np.where(quotes.is_normal[rows], "normal", "black")} if has_both else {}


def understood(file: OptionsFile, quotes: Quotes) -> pl.DataFrame:
    """The file's other columns follow. One that could be taken for a standard column is renamed."""
    table, columns = file.table, _standard(file)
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
    today, found = options.valuation_date, {"expiry": as_dates_if_whole(options.expiry, options.valuation_date)}
    for leg, (first, last), forward in zip(("", "2"), options.contracts, (options.forward, options.forward2)):
        if not np.isnan(first).all():
            found[f"delivery{leg}"] = as_dates_if_whole(first, today)
            found[f"delivery_end{leg}"] = as_dates_if_whole(np.where(last > first, last, np.nan), today)
            found[f"forward{leg}"] = np.where(file.has_forward & ~np.isnan(first), np.asarray(forward), np.nan)
    taken = {*file.table.places, *file.table.headers}
    return {name + "_used" * (name in taken): found[name] for name in file.looked_up if name in found}
