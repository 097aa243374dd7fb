"""The commodity of each row of a file. Files are matched by a *key*, which is the same for all its names."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxfwd.io.symbols import commodity_of
from jaxfwd.io.tables.table import Table
from jaxfwd.market.listed import Future, Listed, future_of


def _root(future: Future) -> str:
    """A family of periods goes by one name, as DEBM and DEBQ do by DEB."""
    return future.symbol[:-1] if future.period else future.symbol


def key_of(name: str, listed: Listed) -> str:
    """The name of the listed commodity, or else the `name` in capitals."""
    if (name := " ".join(name.upper().split())) in listed:
        return commodity_of(name, listed)
    futures = map(future_of, listed.values())
    return next((each.commodity for each in futures if name in (_root(each), each.commodity.upper())), name)


def usual_name(key: str, listed: Listed) -> str:
    return next((_root(each) for each in map(future_of, listed.values()) if each.commodity == key), key)


def names_several(symbols: Iterable[str], listed: Listed) -> bool:
    """Symbols that are not listed may well be of one commodity."""
    known = {future_of(each).commodity for each in listed.values()}
    return len(known.intersection(key_of(symbol, listed) for symbol in symbols)) > 1


def _mapped(cells: pl.Series, values: dict[str, str]) -> pl.Series:
    return cells.replace_strict(values, return_dtype=pl.String)


def keys_in(table: Table, field: str, symbols: pl.Series, listed: Listed) -> pl.Series:
    """From the column of that `field`, and where it is blank from each row's symbol."""
    stated = table.text(field) if field in table.places else symbols
    own, implied = (_mapped(each, {cell: key_of(cell, listed) for cell in each.unique()}) for each in (stated, symbols))
    known = list({future_of(each).commodity for each in listed.values()})
    if (clash := (own != implied) & own.is_in(known) & implied.is_in(known)).any():
        row = int(clash.to_numpy().argmax())
        raise table.fault(row, field, f"is {stated[row]!r}, but the contract is of {implied[row]}; correct one")
    return own.zip_with(own != "", implied)


def by_key(table: Table, symbols: pl.Series, listed: Listed) -> Iterator[tuple[str, Table, pl.Series]]:
    """The rows of each commodity, with their symbols. The key is blank for rows that name none."""
    keys = keys_in(table, "commodity", symbols, listed)
    for key in keys.unique(maintain_order=True):
        rows = np.flatnonzero((keys == key).to_numpy())
        yield key, table.take(rows), symbols.gather(rows)


class Named(NamedTuple):
    """The `fields` of `Options` that name the legs' commodities, and the name that each key has in them.

    `symbols2` are those of the second legs.
    """

    fields: dict[str, np.ndarray]
    names: dict[str, str]
    is_across: np.ndarray
    symbols2: pl.Series


def named_legs(table: Table, symbols: tuple[pl.Series, pl.Series], listed: Listed, preferred: Collection[str]) -> Named:
    """A commodity goes by its `preferred` name, or else by the file's first, or else by its listed root."""
    first, second = (keys_in(table, field, own, listed) for field, own in zip(("commodity", "commodity2"), symbols))
    second = second.zip_with((second != "") & ((first != "") | ("commodity2" in table.places)), first)
    stated = [
        cell
        for field in ("commodity", "commodity2")
        if field in table.places
        for cell in table.text(field).unique(maintain_order=True)
    ]
    chosen = {key_of(name, listed): name for name in reversed([*preferred, *stated])}
    keys = pl.concat([first, second]).unique(maintain_order=True)
    names, is_across = {key: chosen.get(key) or usual_name(key, listed) for key in keys}, (first != second).to_numpy()

    def column(own: pl.Series) -> np.ndarray:
        return np.array([*names.values()])[own.replace_strict(keys, range(len(keys))).to_numpy()]

    fields = {"commodity": column(first)} if any(names) else {}
    across = symbols[1].zip_with(symbols[1] != "", _mapped(second, {key: usual_name(key, listed) for key in keys}))
    return Named(
        fields | ({"commodity2": column(second)} if is_across.any() else {}),
        {key: name for key, name in names.items() if key},
        is_across,
        across.zip_with(first != second, symbols[0]),
    )
