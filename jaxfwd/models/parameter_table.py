"""A model as a short table of its parameters."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxfwd.market.frames import ShownAsTable, named_values

if TYPE_CHECKING:
    import polars as pl


def _text(leaf: np.ndarray) -> str:
    if leaf.size > 6:
        return f"{leaf.size} numbers from {leaf.min():.4g} to {leaf.max():.4g}"
    return "; ".join(" ".join(f"{each:.4g}" for each in row) for row in np.atleast_2d(leaf))


class ShownAsParameters(ShownAsTable):
    def _shown(self) -> "pl.DataFrame":
        leaves, shift = jax.tree.leaves_with_path(self), getattr(self, "shift", 0)
        rows = {jax.tree_util.keystr(path).lstrip("."): _text(np.asarray(leaf)) for path, leaf in leaves}
        return named_values(rows | ({"shift": shift} if shift else {}))
