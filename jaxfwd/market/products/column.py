"""From a `product` column, of names or of instances, to products."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxfwd.errors import InputError, RowError
from jaxfwd.market import columns
from jaxfwd.market.products.calls_and_puts import CALL_OR_PUT
from jaxfwd.market.products.payoff import check_product
from jaxfwd.market.products.product import PRODUCTS, AbstractProduct, required_fields
from jaxfwd.runtime.arrays import floats, is_traced

_BLANKS = ("", "nan", "none")


def _named(name: str, row: int) -> AbstractProduct:
    if missing := required_fields(PRODUCTS[name]):
        problem = f"is {name}, which needs {', '.join(missing)}; give an instance of it, or columns of those names"
        raise RowError(row, "product", problem)
    return PRODUCTS[name]()


def _check(product: AbstractProduct) -> None:
    name = type(product).__name__
    if is_traced(product) or any(floats(leaf, f"each field of {name}").ndim for leaf in jax.tree.leaves(product)):
        raise InputError(f"each field of {name} must be one concrete number; give a list of products, one an option")
    if not np.isfinite(jax.tree.leaves(product)).all():
        raise InputError(f"each field of {name} must be finite")
    check_product(product)


def products_of(
    stated: np.ndarray, evident: dict[str, np.ndarray]
) -> tuple[list[AbstractProduct], Int[np.ndarray, " options"]]:
    """The distinct products, and each row's. A blank row is a call or put on the underlying that is `evident`."""
    is_instance = np.zeros(len(stated), bool)
    if stated.dtype == object:
        is_instance[:] = [isinstance(entry, AbstractProduct) for entry in stated]
    names = [*PRODUCTS]
    known = {name: code for code, name in enumerate(names)} | dict.fromkeys(_BLANKS, len(names))
    words = np.where(is_instance, "", stated) if is_instance.any() else stated
    codes = columns.coded(words, "product", known, f"one of {', '.join(names)}").astype(int)
    is_blank = codes == len(names)
    for underlying, product in CALL_OR_PUT.items():
        codes[is_blank & evident[underlying]] = known[product.name]
    codes[is_instance] = len(names) + np.unique([*map(id, stated[is_instance])], return_inverse=True)[1]
    _, firsts, codes = np.unique(old := codes, return_index=True, return_inverse=True)
    # In the order of the rows, which every process agrees on.
    firsts, codes = np.sort(firsts), np.argsort(np.argsort(firsts))[codes]
    products = [stated[row] if is_instance[row] else _named(names[old[row]], row) for row in firsts.tolist()]
    for product in products:
        _check(product)
    return products, codes


def with_fields(names: np.ndarray, column: Callable[[str], Float[np.ndarray, " options"] | None]) -> np.ndarray:
    """`names`, with an instance wherever a product has fields. Each is read from the `column` of its name."""
    found = names
    for name, product in PRODUCTS.items():
        if not (fields := dataclasses.fields(product)):
            continue
        rows = np.flatnonzero(np.char.lower(np.char.strip(names.astype(str))) == name)
        given = {each.name: values for each in fields if len(rows) and (values := column(each.name)) is not None}
        found = found.astype(object) if len(rows) else found
        for row in rows.tolist():
            own = {field: float(values[row]) for field, values in given.items() if not np.isnan(values[row])}
            for field in set(required_fields(product)).difference(own):
                raise RowError(row, field, f"is missing, and the product {name} needs it")
            found[row] = product(**own)
    return found
