"""The curve that a file of options is read on: one, or one for each commodity."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import polars as pl

from jaxfwd.errors import InputError
from jaxfwd.io.commodities import Named, key_of
from jaxfwd.io.curve_file import as_of, read_curve, read_curves, with_months_of
from jaxfwd.io.symbols import Picked, known_names
from jaxfwd.io.tables.source import Dialect, Source
from jaxfwd.io.tables.text import notes
from jaxfwd.io.vendors.settlements import Settlements, futures_curve
from jaxfwd.market.commodities import CommodityCurves
from jaxfwd.market.curves import AbstractCurve, FuturesCurve
from jaxfwd.market.dates import NO_DATE
from jaxfwd.market.listed import Listed, future_of
from jaxfwd.runtime.annotations import FilePath, Frame

Curve: TypeAlias = AbstractCurve | Mapping[str, AbstractCurve] | FilePath | Frame | None


class Book(NamedTuple):
    """What is known of a file before its curve is. One that `is_joint` never takes one curve for two commodities."""

    source: Source
    picked: Picked
    wanted: tuple[str, ...]
    today: np.ndarray
    named: Named
    is_joint: bool


def _for(
    curve: AbstractCurve, day: np.datetime64, symbols: pl.Series, listed: Listed, key: str | None
) -> AbstractCurve:
    if not isinstance(curve, FuturesCurve):
        return curve
    futures = {future_of(listed[each]) for each in symbols.unique() if each in listed}
    futures = {each for each in futures if key in (None, each.commodity)}
    curve = as_of(curve, day, "the curve")
    return with_months_of(curve, futures.pop()) if len(futures) == 1 else curve


def _by_commodity(curves: Mapping[str, AbstractCurve], book: Book, day: np.datetime64) -> AbstractCurve:
    names, listed = book.named.names, book.source.listed
    if len(names) <= 1 and len(curves) == 1 and (not names or "" in curves):
        return _for(next(iter(curves.values())), day, book.picked.symbols, listed, None)
    if lacking := [name for key, name in names.items() if key not in curves] or ["any commodity"] * (not names):
        held = f"its prices are of {', '.join(curves)}" if any(curves) else "it names no commodity"
        problem = f"needs a curve for {lacking[0]}, but {held}" if names else f"names no commodity, and {held}"
        raise InputError(f"{book.source.path}: {problem}; give both files a commodity column")
    own = (_for(curves[key], day, book.picked.symbols, listed, key) for key in names)
    return CommodityCurves(tuple(names.values()), tuple(own)) if len(names) > 1 else next(own)


def curve_for(curve: Curve, book: Book, dialect: Dialect) -> AbstractCurve | None:
    if curve is None:
        return None
    source, today, names, listed = book.source, book.today, book.named.names, book.source.listed
    if not (is_one_day := np.isnat(today).all() or (today == today[0]).all()):
        notes.warning("%s: has several valuation dates, and one curve serves them all", source.path)
    day, must_part = today[0] if is_one_day else NO_DATE, book.is_joint or book.named.is_across.any()
    if isinstance(curve, Mapping) and curve and all(isinstance(each, AbstractCurve) for each in curve.values()):
        return _by_commodity(
            {key_of(name, listed): each for name, each in curve.items() if isinstance(each, AbstractCurve)}, book, day
        )
    if isinstance(curve, AbstractCurve):
        return (
            _by_commodity({"": curve}, book, day) if must_part else _for(curve, day, book.picked.symbols, listed, None)
        )
    if must_part or len(book.picked.commodities) > 1:
        found = read_curves(curve, day, dialect, names)  # type: ignore[arg-type]
        if must_part or (len(found) > 1 and found.keys() >= names.keys() and len(known_names(names, listed)) != 1):
            return _by_commodity(found, book, day)
    symbol = known_names(book.picked.commodities, listed) or book.wanted
    return _for(read_curve(curve, date=day, dialect=dialect, symbol=symbol), day, book.picked.symbols, listed, None)  # type: ignore[arg-type]


def own_futures(found: Settlements | None, book: Book) -> AbstractCurve | None:
    """Those in an exchange's file of options."""
    if found is None:
        return None
    listed, names = found.source.listed, book.named.names
    futures = {future_of(listed[symbol]) for symbol in book.picked.symbols.unique()}
    if not futures <= {listed.get(symbol) for symbol in found.futures}:
        return None
    curves = {each.commodity: futures_curve(found, (each.symbol,), NO_DATE) for each in futures}
    return (
        curves.popitem()[1]
        if len(curves) == 1
        else CommodityCurves(tuple(names.values()), tuple(map(curves.__getitem__, names)))
    )
