"""The dates of each leg that a book names by its contract's code."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxfwd.io.codes import code_of, legs_of
from jaxfwd.io.contracts import Contracts, contracts_of, has_codes, require_expiry
from jaxfwd.io.symbols import commodity_of
from jaxfwd.io.tables.table import Table
from jaxfwd.io.tables.text import notes
from jaxfwd.market import columns
from jaxfwd.market.dates import NO_DATE, as_years, date_after
from jaxfwd.market.listed import Listed, Option, future_of
from jaxfwd.market.option_columns import MAX_YEARS
from jaxfwd.market.products.calls_and_puts import SPREAD
from jaxfwd.market.products.future import Future
from jaxfwd.market.schedule import distinct_rows


class Leg(NamedTuple):
    """`suffix` ends the names of its fields. The rows `from_code` have no delivery of their own."""

    suffix: str
    contracts: Contracts
    from_code: np.ndarray


def _is_spread(symbols: pl.Series, listed: Listed, fields: dict[str, Any]) -> np.ndarray:
    """By a row's listed symbol, its product or its further terms."""
    spreads = [name for name, each in listed.items() if isinstance(each, Option) and each.spread]
    is_named = np.asarray(fields.get("product", "")) == SPREAD.name
    return symbols.is_in(spreads).to_numpy() | is_named | ~np.isnan(fields.get("delivery2", np.nan))


def _codes(table: Table, symbols: pl.Series, listed: Listed, fields: dict[str, Any]) -> tuple[pl.Series, pl.Series]:
    """Of the first and the second leg. One cell may hold both."""
    blank = pl.repeat("", len(table.lines), eager=True)
    first, second = (table.text(field) if field in table.places else blank for field in ("contract", "contract2"))
    pairs = {cell: legs for cell in first.unique() if (legs := legs_of(cell, listed))}
    has_end = ~np.isnan(fields.get("delivery_end", np.nan)) & ~np.isnan(fields["delivery"])
    has_two = first.is_in(list(pairs)).to_numpy() & (second == "").to_numpy()
    has_roots = first.is_in([cell for cell, legs in pairs.items() if legs.have_roots]).to_numpy()
    is_pair = pl.Series(has_two & (has_roots | _is_spread(symbols, listed, fields)))
    doubt = "could be a spread or a strip; set product to spread, or give delivery and delivery_end"
    columns.require(is_pair.to_numpy() | ~has_two | has_end, "contract", doubt)
    own, other = (first.replace({cell: legs[leg] for cell, legs in pairs.items()}) for leg in (0, 1))
    return own.zip_with(is_pair, first), other.zip_with(is_pair, second)


def other_roots(table: Table, symbols: pl.Series, listed: Listed) -> pl.Series:
    """That of the second leg's code, where it is of another commodity than the first. Elsewhere a blank."""
    found = pl.repeat("", len(symbols), eager=True)
    for field in sorted({"contract", "contract2"} & table.places.keys()):
        cells = (text := table.text(field)).unique()
        seconds = (
            cell if field == "contract2" else legs.second if (legs := legs_of(cell, listed)) else "" for cell in cells
        )
        roots = text.replace_strict(
            cells, pl.Series([code.root if (code := code_of(each, listed)) else "" for each in seconds])
        )
        found = roots.zip_with(roots != "", found)
    if not (found != "").any():
        return found
    own, other = (
        each.replace({name: commodity_of(name, listed) for name in each.unique()}) for each in (symbols, found)
    )
    return found.zip_with((own != other) & (symbols != ""), found.clear(len(found)).fill_null(""))


def _listed_spreads(
    first: Contracts, second: pl.Series, symbols: pl.Series, listed: Listed, rows: np.ndarray
) -> tuple[pl.Series, np.ndarray]:
    """The second leg's code where a listed spread implies it, and the expiry of the listed spread on two legs."""
    months, codes = first.first.astype("datetime64[M]"), second.to_numpy().astype(object)
    expiry, rows = np.full(len(codes), NO_DATE), np.flatnonzero(rows & ~np.isnat(months))
    keys = months.astype(int), second.rank("dense").to_numpy(), symbols.rank("dense").to_numpy()
    members, group = distinct_rows(*(key[rows] for key in keys))
    for number, row in enumerate(rows[members].tolist()):
        if (product := listed.get(symbols[row])) is None:
            continue
        future, own = future_of(product), rows[group == number]
        if isinstance(product, Option) and product.spread and not codes[row]:
            codes[own] = future.code(product.series(months[row]).legs[1])
        far = code.first_month(first.first[row]) if (code := code_of(codes[row], listed)) and not code.rank else None
        for option in listed.values():
            if isinstance(option, Option) and option.spread and option.underlying == future:
                series = option.series(months[row])
                expiry[own] = series.expiry if series.legs == (months[row], far) else expiry[own]
    return pl.Series(codes, dtype=pl.String), expiry


def _fill_delivery(leg: Leg, fields: dict[str, Any]) -> None:
    """A month delivers on its first day, unless a model's marks are on last trading days. An average rolls on those."""
    first, last, last_trade = (as_years(days, fields["valuation_date"], "delivery") for days in leg.contracts[:3])
    blank, is_average = np.full(len(first), np.nan), ~np.isnan(fields.get("average_start", np.nan))
    earliest = columns.or_default(fields["expiry"], np.where(last_trade >= 0, 0, -np.inf))
    start = np.where(is_average & ~np.isnan(last_trade), last_trade, np.maximum(first, earliest))
    has_no_end = np.isnan(fields.get(f"delivery_end{leg.suffix}", blank))
    found = {
        "delivery": start,
        "delivery_end": np.where(last > start, last, np.nan),
        "last_trade": np.where(~is_average & has_no_end, last_trade, np.nan),
    }
    for name, years in found.items():
        if (leg.from_code & ~np.isnan(years)).any():
            own = np.where(leg.from_code, years, np.nan)
            fields[name + leg.suffix] = columns.or_default(fields.get(name + leg.suffix), own)


def read_legs(
    table: Table, of_legs: tuple[pl.Series, pl.Series], listed: Listed, fields: dict[str, Any], has_curve: bool
) -> list[Leg]:
    """Fills in the dates that `fields` lack, and returns the legs whose codes were read. Each leg has its symbols."""
    symbols, symbols2 = of_legs
    if not {"contract", "contract2"} & table.places.keys():
        return []
    today, blank = fields["valuation_date"], np.full(len(table.lines), np.nan)
    (first, second), expiry = _codes(table, symbols, listed, fields), fields["expiry"]
    from_code = np.isnan(fields["delivery"]) & ("contract" in table.places)
    if "delivery" in table.places:
        # A blank beside other deliveries is a code's month only where there is a code, and a date to count from.
        from_code = has_codes(first, listed, from_code & ~np.isnat(today))
    is_spread = _is_spread(symbols, listed, fields) | (second != "").to_numpy()
    lacks_second = is_spread & np.isnan(fields.get("delivery2", blank))
    if not (from_code.any() or lacks_second.any() or has_curve or np.isnan(expiry).any()):
        return []
    expires = np.where(np.isnan(expiry), NO_DATE, date_after(today, np.nan_to_num(expiry).clip(-MAX_YEARS, MAX_YEARS)))
    legs = [Leg("", own := contracts_of(table, first, symbols, listed, today, expires, from_code), from_code)]
    second, spread_expiry = _listed_spreads(own, second, symbols, listed, is_spread & (symbols == symbols2).to_numpy())
    if (second != "").any():
        needed, field = (
            lacks_second & (second != "").to_numpy(),
            "contract2" if "contract2" in table.places else "contract",
        )
        legs.append(Leg("2", contracts_of(table, second, symbols2, listed, today, expires, needed, field), needed))
    if (lacks_expiry := np.isnan(expiry) & (np.asarray(fields.get("product", "")) != Future.name)).any():
        is_spread &= np.isnan(fields.get("average_start", np.nan))
        usual = as_years(np.where(is_spread, spread_expiry, own.expiry), today, "")
        fields["expiry"] = np.where(lacks_expiry, usual, expiry)
        require_expiry(table, lacks_expiry & np.isnan(usual), symbols)
        notes.info("%s: a missing expiry is that of the contract's listed option", table.path)
    if any(leg.from_code.any() for leg in legs):
        notes.info("%s: a missing delivery comes from the contract's code", table.path)
    for leg in legs:
        _fill_delivery(leg, fields)
    return legs
