"""Columns from pandas and Polars frames, and results as Polars frames."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.runtime.annotations import Frame
from jaxfwd.runtime.arrays import is_traced

if TYPE_CHECKING:
    import polars as pl

_BLANKS = ("None", "nan", "NaT", "<NA>")
_MOST_ROWS = 30


def is_frame(value: object) -> bool:
    return isinstance(value, Mapping) or hasattr(value, "columns")


def headers_of(frame: Frame) -> list[str]:
    if not is_frame(frame):
        raise InputError(
            f"expected a pandas or Polars DataFrame, or a dictionary of columns, not {type(frame).__name__}"
        )
    return [*(frame if isinstance(frame, Mapping) else frame.columns)]


def arguments_in(frame: Frame, names: Collection[str], required: Collection[str], defaults: Mapping) -> dict:
    """The columns that have one of these `names`, over the `defaults`."""
    headers = headers_of(frame)
    arguments = {**defaults} | {name: frame[name] for name in headers if name in names}
    for name in required:
        if name not in arguments:
            raise InputError(f"the frame has no {name} column; it has {', '.join(map(str, headers))}")
    return arguments


def as_frame(named: Mapping[str, ArrayLike | None]) -> "pl.DataFrame":
    """Each array is flattened, one that is `None` is left out, and NaN becomes null."""
    import polars as pl

    return pl.DataFrame({name: np.ravel(each) for name, each in named.items() if each is not None}).fill_nan(None)


def named_values(rows: Mapping[str, object]) -> "pl.DataFrame":
    return as_frame({"name": np.array([*rows]), "value": np.array([*map(str, rows.values())])})


def _short(frame: "pl.DataFrame") -> "pl.Config":
    import polars as pl

    rows = _MOST_ROWS if len(frame) <= _MOST_ROWS else 10
    return pl.Config(tbl_rows=rows, tbl_hide_column_data_types=True, tbl_hide_dataframe_shape=True, fmt_str_lengths=70)


class ShownAsTable:
    """It prints as a short table, in a notebook too."""

    def _shown(self) -> "pl.DataFrame":
        return self.to_frame()  # type: ignore[attr-defined]

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        with _short(frame := self._shown()):
            return str(frame)

    def _repr_html_(self) -> str:
        with _short(frame := self._shown()):
            return frame._repr_html_()


def as_polars(frame: Frame) -> "pl.DataFrame":
    """Polars' own conversion would need PyArrow. A pandas index counts as a column if it has a name."""
    import polars as pl

    if isinstance(frame, pl.DataFrame):
        return frame
    if any(getattr(getattr(frame, "index", None), "names", ())):
        frame = frame.reset_index(drop=False, allow_duplicates=True)  # type: ignore[union-attr]
    if len(headers := [*map(str, headers_of(frame))]) > len(set(headers)):
        raise InputError(f"the frame has a column twice: {', '.join(headers)}")
    arrays = {str(name): np.asarray(frame[name]) for name in headers_of(frame)}
    count = columns.common_length(arrays)

    def as_series(array: np.ndarray) -> pl.Series:
        if array.dtype.kind in "biuf":
            return pl.Series(array).fill_nan(None) if array.dtype.kind == "f" else pl.Series(array)
        return pl.Series([None if (text := str(cell)) in _BLANKS else text for cell in array], dtype=pl.String)

    return pl.DataFrame({name: as_series(columns.repeated(array, count)) for name, array in arrays.items()})
