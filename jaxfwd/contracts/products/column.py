"""From a `product` column, of names or of instances, to products."""

import dataclasses
import re
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from jaxfwd.contracts.products.payoff import check_product
from jaxfwd.contracts.products.product import CHOICES, PRODUCTS, AbstractProduct, required_fields
from jaxfwd.errors import InputError, RowError
from jaxfwd.market import columns
from jaxfwd.market.labels import Labels
from jaxfwd.runtime.arrays import floats, is_traced


def checked(product: AbstractProduct) -> AbstractProduct:
    """With plain numbers for its fields, so that equal products compare as equal."""
    name = type(product).__name__
    if is_traced(product) or any(floats(leaf, f"each field of {name}").ndim for leaf in jax.tree.leaves(product)):
        raise InputError(f"each field of {name} must be one concrete number; give a list of products, one an option")
    if not np.isfinite(jax.tree.leaves(product)).all():
        raise InputError(f"each field of {name} must be finite")
    check_product(product)
    return jax.tree.map(lambda leaf: np.asarray(leaf).item(), product)


def products_of(stated: Labels[str | AbstractProduct]) -> Labels[AbstractProduct | None]:
    """`None` where a row leaves it to its terms."""
    words = stated.mapped(lambda each: "" if isinstance(each, AbstractProduct) else each)
    columns.coded(words, "product", dict.fromkeys([*PRODUCTS, ""], 0), f"one of {', '.join(PRODUCTS)}")

    def product(each: str | AbstractProduct) -> AbstractProduct | None:
        if isinstance(each, AbstractProduct) or not each:
            return each or None  # type: ignore[return-value]
        if missing := required_fields(PRODUCTS[name := each.lower()]):
            problem = f"is {name}, which needs {', '.join(missing)}; give an instance of it, or columns of those names"
            raise RowError(int(words.facts(each.__eq__).argmax()), "product", problem)
        return checked(PRODUCTS[name]())

    return stated.mapped(product)


def _coded(
    field: dataclasses.Field, words: Labels[str] | None, rows: np.ndarray
) -> Float[np.ndarray, " options"] | None:
    """In those `rows`, the number of each word among the field's choices. A blank is NaN."""
    if words is None:
        return None
    choices = field.metadata[CHOICES]
    codes = {_letters(each): float(number) for number, each in enumerate(choices)} | {"": np.nan}
    found = words.facts(lambda word: codes.get(_letters(word), -1))
    columns.require(~rows | (found != -1), field.name, f"must be one of {', '.join(choices)}", words.facts(str))
    return found


def _letters(word: str) -> str:
    return re.sub(r"[\W_]|and", "", word.lower())


def field_names() -> set[str]:
    """Those of every product."""
    return {field.name for product in PRODUCTS.values() for field in dataclasses.fields(product)}


def field_column(products: Labels[AbstractProduct], name: str) -> np.ndarray:
    """As it is written, and blank for a product that has no such field."""
    fields = (field for each in products.values for field in dataclasses.fields(each) if field.name == name)
    if choices := next(fields).metadata.get(CHOICES):
        return products.facts(lambda each: choices[int(getattr(each, name))] if hasattr(each, name) else "")
    return products.facts(lambda each: getattr(each, name, np.nan))


def with_fields(
    names: Labels[str | AbstractProduct],
    numbers: Callable[[str], Float[np.ndarray, " options"] | None],
    words: Callable[[str], Labels[str] | None],
) -> Labels[str | AbstractProduct]:
    """`names`, with an instance wherever a product has fields. Each is read from the column of its name."""
    values, number = [*names.values], np.array(names.number)
    for name, rows in names.groups():
        if not (isinstance(name, str) and (product := PRODUCTS.get(name.lower())) and dataclasses.fields(product)):
            continue
        read = {
            each.name: _coded(each, words(each.name), rows) if CHOICES in each.metadata else numbers(each.name)
            for each in dataclasses.fields(product)
        }
        given = {field: own for field, own in read.items() if own is not None}
        for row in np.flatnonzero(rows).tolist():
            fields = {field: float(own[row]) for field, own in given.items() if not np.isnan(own[row])}
            for field in (each for each in required_fields(product) if each not in fields):
                raise RowError(row, field, f"is missing, and the product {name} needs it")
            number[row] = len(values)
            values.append(checked(product(**fields)))
    return Labels(values, number)
