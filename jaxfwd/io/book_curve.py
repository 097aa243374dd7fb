"""The curve that a file of options is read on: one, or one for each commodity."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from jaxfwd.contracts.terms import Terms
from jaxfwd.errors import InputError
from jaxfwd.io.curve_file import curve_of_its_day, read_curves, warn_of_other_day
from jaxfwd.io.symbols import wanted_of
from jaxfwd.io.tables.source import Dialect, Source
from jaxfwd.io.tables.text import notes
from jaxfwd.io.vendors.settlements import Settlements, futures_curve
from jaxfwd.market.commodities import CommodityId, commodity_named
from jaxfwd.market.curves import AbstractCurve, CommodityCurves, FuturesCurve
from jaxfwd.market.dates import NO_DATE
from jaxfwd.runtime.annotations import FilePath, Frame

Curve: TypeAlias = AbstractCurve | Mapping[str, AbstractCurve] | FilePath | Frame | None


def _by_commodity(curves: Mapping[str, AbstractCurve], held: list[CommodityId]) -> AbstractCurve:
    """From `curves` by key."""
    if len(held) <= 1 and len(curves) == 1 and (not held or "" in curves):
        return next(iter(curves.values()))
    if lacking := [each.name for each in held if each.key not in curves] or ["any commodity"] * (not held):
        has = f"its prices are of {', '.join(curves)}" if any(curves) else "it names no commodity"
        problem = f"needs a curve for {lacking[0]}, but {has}" if held else f"names no commodity, and {has}"
        raise InputError(f"{problem}; give both files a commodity column")
    own = tuple(curves[each.key] for each in held)
    return CommodityCurves(tuple(each.name for each in held), own) if len(held) > 1 else own[0]


def curve_for(
    curve: Curve, source: Source, dialect: Dialect, terms: Terms, wanted: tuple[str, ...], is_joint: bool
) -> AbstractCurve:
    """For the book in `source`. One that `is_joint` never takes one curve for two commodities."""
    today, held, name = terms.today, terms.commodities, "the curve"
    if not (is_one_day := np.isnat(today).all() or (today == today[0]).all()):
        notes.warning("%s: has several valuation dates, and one curve serves them all", source.path)
    day, must_part, curves = today[0] if is_one_day else NO_DATE, is_joint or terms.is_across.any(), None
    if isinstance(curve, Mapping) and curve and all(isinstance(each, AbstractCurve) for each in curve.values()):
        curves = {commodity_named(name, source.listed).key: each for name, each in curve.items()}
    elif isinstance(curve, AbstractCurve):
        curves = {"": curve} if must_part else None
    else:
        file, known = Source(curve, dialect), [each.key for each in held if each.futures]  # type: ignore[arg-type]
        name, found = file.path, read_curves(file, day, known) if must_part or len(held) > 1 else {}
        if must_part or (len(found) > 1 and found.keys() >= {each.key for each in held} and len(known) != 1):
            curves = found  # type: ignore[assignment]
        else:
            curve = curve_of_its_day(file, day, wanted_of(known) or wanted)
    try:
        whole: AbstractCurve = curve if curves is None else _by_commodity(curves, held)  # type: ignore[assignment, arg-type]
    except InputError as error:
        raise InputError(f"{source.path}: {error}") from None
    for each in whole.curves if isinstance(whole, CommodityCurves) else [whole]:
        if isinstance(each, FuturesCurve):
            warn_of_other_day(each, day, name)
    return whole


def own_futures(found: Settlements | None, terms: Terms) -> AbstractCurve | None:
    """Those in an exchange's file of options."""
    if found is None or not all(
        each.future in map(found.source.listed.get, found.futures) for each in terms.commodities
    ):
        return None
    curves = {each.key: futures_curve(found, wanted_of(each.name), NO_DATE) for each in terms.commodities}
    return _by_commodity(curves, terms.commodities)
