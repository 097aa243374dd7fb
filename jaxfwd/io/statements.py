"""Positions as brokers' statements give them: their sizes, and the rows that are not positions of their own."""

import re

import numpy as np
import polars as pl

from jaxfwd.contracts import vocabulary
from jaxfwd.contracts.arguments import Stated
from jaxfwd.io.symbols import SymbolRows
from jaxfwd.io.tables.cells import Cells, labels_of
from jaxfwd.io.tables.headers import normalised
from jaxfwd.io.tables.table import Table
from jaxfwd.io.tables.text import notes
from jaxfwd.market import columns
from jaxfwd.market.labels import Labels

SIZE_FIELDS = ("lots", "contract_size", "multiplier", "long", "short", "unit")
_LEVELS = re.compile(r"levelofdetail|datadiscriminator|^(row|record|line)(type|kind)$|^(level|detail)$")
_TOTALS = re.compile(r"(grand |sub ?)?totals?")


def positions_only(rows: SymbolRows) -> SymbolRows:
    """Without the tax lots below a summary, or a total that names its contract, each of which would count twice."""
    for place, header in enumerate(rows.table.headers):
        if _LEVELS.search(normalised(header)):
            levels = labels_of(rows.table.column(place)).mapped(vocabulary.words_of)
            is_summed, is_lot = (
                "summary" in levels.values,
                levels.facts(lambda word: bool(re.search(r"\blots?$|^detail", word))),
            )
            if (is_twice := is_lot & is_summed | levels.facts(lambda word: bool(_TOTALS.fullmatch(word)))).any():
                notes.info(
                    "%s: by %s, %d rows repeat others, and are left out", rows.table.path, header, is_twice.sum()
                )
                rows = rows.take(np.flatnonzero(~is_twice))
    table, labels = rows.table, rows.table.cells.to_series(0)
    if (
        labels.dtype == pl.String
        and (is_total := labels.str.contains(rf"(?i)^ *{_TOTALS.pattern}:? *$").to_numpy()).any()
    ):
        is_bare = ~(abs(Cells(table).numbers("strike")) > 0) if "strike" in table.places else is_total
        if (is_total & is_bare).any():
            problem = "could be a total or a position in a future; take the row out, or give it another label"
            raise table.fault(int((is_total & is_bare).argmax()), table.headers[0], problem)
    return rows


def _unit(header: str) -> str:
    """That in its brackets, or among its words."""
    words = vocabulary.words_of(header).split()
    bracket = re.search(r"[(\[](.*?)[)\]]", header)
    return bracket[1].strip() if bracket else next((word for word in words if vocabulary.unit_in(word)), "")


def _could_be_size(table: Table, place: int) -> bool:
    """By its header, or by being whole numbers of both signs."""
    header, column = table.headers[place], table.column(place)
    if vocabulary.could_be_size(header) or (normalised(header) == "vol" and place not in table.places.values()):
        return column.str.contains(r"^\W*\d").any()
    return bool(column.str.starts_with("-").any() and column.str.contains(r"^([-+]?\d+(,\d{3})*)?$").all())


def _unread_size(table: Table) -> tuple[Table, str | None]:
    """A column that says its unit is the size. Of any other that could be, the header."""
    read = {at for field, at in table.places.items() if field != "implied_vol"}
    unread = [at for at in range(len(table.headers)) if at not in read and _could_be_size(table, at)]
    if len(unread) == 1 and vocabulary.unit_in(_unit(table.headers[unread[0]])):
        notes.info("%s: reading %s as the size", table.path, table.headers[unread[0]])
        return table.with_places(table.places | {"quantity": unread[0]}), None
    return table, next((table.headers[at] for at in unread), None)


def sizes_in(table: Table, cells: Cells, stated: Stated) -> Stated:
    """With each size as a `quantity` or as `lots`. Where it is in doubt, `unsized` says why."""
    fields: dict = dict(stated.fields)
    count, doubt = len(table.lines), None
    sides = [side for side in ("long", "short") if side in table.places]
    if "quantity" not in fields and "lots" not in fields and not sides:
        table, doubt = _unread_size(table)
        cells = Cells(table)
    header = next((table.headers[table.places[each]] for each in ("quantity", *sides) if each in table.places), "")
    if "quantity" in table.places:
        fields["quantity"] = cells.numbers("quantity")
    elif sides and "lots" not in fields:
        long, short = (cells.numbers(side) if side in sides else stated.blank for side in ("long", "short"))
        columns.require(~(long < 0), "long", "must not be negative", long)
        fields["quantity"] = np.where(
            np.isnan(long) & np.isnan(short), np.nan, np.nan_to_num(long) - abs(np.nan_to_num(short))
        )
        fields.pop("side", None)
        is_told = (
            normalised(header) not in sides
            or _unit(header)
            or {"multiplier", "unit"} & table.places.keys()
            or sides[0] in table.dialect.columns
        )
        doubt = None if is_told else header
    if "quantity" in fields:
        units = (
            cells.words("unit") if "unit" in table.places and not _unit(header) else Labels.same(_unit(header), count)
        )
        # Beside a currency, the unit is that of the price.
        units = units.mapped(lambda word: "" if re.match(r"(?i)([$€£]|usd|eur|gbp)\s*/", word) else word)
        is_counted = units.facts(lambda word: vocabulary.unit_in(word) == "lots")
        if "multiplier" in table.places and "lots" not in fields:
            is_counted |= ~np.isnan(cells.numbers("multiplier")) & ~units.facts(vocabulary.unit_in).astype(bool)
        if is_counted.any():
            fields["lots"] = np.where(is_counted, fields["quantity"], stated.numbers("lots"))
            fields["quantity"] = np.where(is_counted, np.nan, fields["quantity"])
        fields["unit"] = units.where(~np.isnan(fields["quantity"]), Labels.same("", count))
    if "multiplier" in table.places:
        fields["contract_size"] = columns.or_default(cells.numbers("multiplier"), stated.numbers("contract_size"))
        if "lots" in table.places:
            fields.pop("quantity", None)
    if doubt:
        fix = f"name it with --column quantity={doubt} or --column lots={doubt}, or say its unit, as in {doubt} (lots)"
        fields["unsized"] = Labels.same((doubt, f"could be the size, in units or in lots; {fix}"), count)
    return Stated(stated.today, fields)
