"""The rows of a book that are futures, and not options on them."""

import numpy as np

from jaxfwd.io.product_choice import product_columns
from jaxfwd.io.tables.cells import Cells
from jaxfwd.io.tables.table import Table
from jaxfwd.io.tables.text import notes
from jaxfwd.market.option_columns import OPTION_TYPES
from jaxfwd.market.products.future import Future
from jaxfwd.market.vocabulary import FUTURE_WORDS


def with_futures(table: Table, cells: Cells, products: np.ndarray | None) -> np.ndarray | None:
    """Under a product's header the word may only say what an option is on. So a row with its terms stays one."""
    is_named = np.zeros(len(table.lines), bool)
    for place in {*product_columns(table), table.places.get("type")} - {None}:
        words = [*FUTURE_WORDS, *["f"] * (place == table.places.get("type"))]
        is_named |= table.column(place).str.to_lowercase().is_in(words).to_numpy()  # type: ignore[arg-type]
    if not (is_named := is_named & np.isin("" if products is None else products, ("", "vanilla"))).any():
        return products
    has_strike = abs(cells.numbers("strike")) > 0 if "strike" in table.places else False
    has_type = np.isin(cells.words("type"), list(OPTION_TYPES)) if "type" in table.places else True
    if (is_option := is_named & has_strike & has_type).any():
        message = "%s, row %d: is called a future, but has a strike, and so is priced as an option on one"
        notes.warning(message, table.path, table.lines[is_option.argmax()])
    is_future = is_named & ~is_option
    return np.where(is_future, Future.name, "" if products is None else products) if is_future.any() else products
