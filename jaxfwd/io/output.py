"""Tables out: the input's columns as they came, and then the results."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from jaxfwd.io.tables.table import Table, as_strings
from jaxfwd.market.result import Result, Status

# A spreadsheet runs a cell that starts like a formula. Plain numbers, such as -0.5, are safe.
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_NUMBER = r"^\s*[+-]?[\d.,]*([eE][+-]?\d+)?%?\s*$"
_ROWS_AT_ONCE = 50_000


def as_text(cells: pl.Series) -> pl.Series:
    """With an apostrophe before anything that a spreadsheet would take for a formula."""
    # Comparing is several times as quick as matching.
    if (cells.is_between(pl.lit("0"), pl.lit(":"), "left") | cells.is_between(pl.lit("A"), pl.lit("{"), "left")).all():
        return cells
    risky = cells.str.contains(_FORMULA)
    if not risky.any():
        return cells
    return ("'" + cells).zip_with(risky & ~cells.str.contains(_NUMBER), cells).alias(cells.name)


def _for_csv(cells: pl.Series) -> pl.Series:
    """Polars would put quotes round empty text."""
    return as_text(cells.replace("", None) if (cells == "").any() else cells)


def status_names(status: np.ndarray) -> pl.Series:
    return pl.Series([member.name.lower() for member in Status]).gather(status)


def price_columns(result: Result, vol: Any) -> dict[str, Any]:
    status = status_names(np.asarray(result.status))
    bound = {} if result.upper_bound is None else {"upper_bound": result.upper_bound}
    return {"model_price": result.value, "model_vol": vol, "error": result.error, "status": status} | bound


def result_frame(table: Table, results: Mapping[str, Any], rows: np.ndarray | None = None) -> pl.DataFrame:
    """The input's columns for `rows`, then `results`, which replace input columns of the same name."""
    cells = table.cells if rows is None else table.cells[rows]
    series: dict[str, pl.Series] = {}
    for header, column in zip(table.headers, cells):
        if header not in results:
            while header in series or not header:
                header += "_"
            series[header] = column
    for name, values in results.items():
        column = values if isinstance(values, pl.Series) else pl.Series(np.asarray(values))
        series[name] = column.fill_nan(None) if column.dtype.is_float() else column
    return pl.DataFrame(series)


def with_plain_types(frame: pl.DataFrame) -> pl.DataFrame:
    """With text for every column that is not of numbers, dates or truth values."""
    kept = (pl.Boolean, pl.Date, pl.Datetime)
    return pl.DataFrame([each if each.dtype.is_numeric() or each.dtype in kept else as_strings(each) for each in frame])


def write_frame(frame: pl.DataFrame, target: Path | IO[bytes], parquet: bool = False) -> None:
    if parquet:
        frame.write_parquet(target)
        return
    safe = [_for_csv(column) if column.dtype == pl.String else column for column in with_plain_types(frame)]
    names = as_text(pl.Series(frame.columns)).to_list()
    frame = pl.DataFrame(dict(zip(names, safe)))
    if isinstance(target, Path):
        frame.write_csv(target)
        return
    # Polars would report a closed pipe as any other failure.
    for start in range(0, max(len(frame), 1), _ROWS_AT_ONCE):
        target.write(frame.slice(start, _ROWS_AT_ONCE).write_csv(include_header=start == 0).encode())


def amount(number: float, largest: float | None = None) -> str:
    """To about four digits of the `largest` beside it."""
    if not np.isfinite(number):
        return "none"
    places = int(np.clip(3 - np.floor(np.log10(abs(largest or number) or 1000)), 0, 6))
    return f"{round(number, places) + 0:,.{places}f}".replace("-", "−")


def amounts(numbers: Sequence[float]) -> list[str]:
    return [amount(each, np.nan_to_num(np.abs(numbers)).max()) for each in numbers]


def contract_label(rung: Mapping[str, Any]) -> str:
    def when(key: str) -> str:
        return f"{rung[key]:.3g}y" if isinstance(rung[key], float) else rung[key]

    if "contract" in rung:
        return rung["contract"]
    legs = [
        " to ".join(when(key + leg) for key in ("delivery", "delivery_end") if key + leg in rung) for leg in ("", "2")
    ]
    return f"{rung.get('commodity', '')} {' less '.join(filter(None, legs))}".strip()
