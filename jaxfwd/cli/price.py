"""`jaxfwd price`."""

import argparse
import sys
from typing import Any

import polars as pl

from jaxfwd.book.greeks import GREEKS, greeks
from jaxfwd.book.valuation import price
from jaxfwd.cli.inputs import model_of, options_of
from jaxfwd.cli.outputs import all_ok, check_writable, chunk_progress, is_writer
from jaxfwd.errors import InputError
from jaxfwd.io.options_file import priceable
from jaxfwd.io.output import price_columns, result_frame, write_frame
from jaxfwd.market.volatility import implied_vol
from jaxfwd.models.calendar import dated
from jaxfwd.runtime.files import replacing


def _emit(frame: pl.DataFrame, path: str | None) -> None:
    if path is not None:
        with replacing(path) as temporary:
            write_frame(frame, temporary, parquet=path.lower().endswith((".parquet", ".pq")))
    elif sys.stdout.isatty():
        hidden: dict[str, Any] = {"tbl_hide_column_data_types": True, "tbl_hide_dataframe_shape": True}
        with pl.Config(tbl_rows=60, tbl_cols=-1, tbl_formatting="NOTHING", tbl_width_chars=-1, **hidden):
            print(frame.with_columns(pl.col(pl.String).str.replace_all(r"\p{Cc}", " ")))
    else:
        write_frame(frame, sys.stdout.buffer)
        sys.stdout.flush()


def run(arguments: argparse.Namespace) -> bool:
    if arguments.greeks and arguments.method == "mc":
        raise InputError("--greeks differentiates the Fourier price; drop --method mc")
    if (arguments.output or "").lower().endswith((".xlsx", ".xls")):
        raise InputError(f"{arguments.output}: the output is CSV or Parquet; name it .csv or .parquet")
    check_writable(arguments.output, arguments.model, arguments.options, arguments.curve)
    model = model_of(arguments.model, arguments.factors, arguments.drift)
    file = options_of(arguments.options, arguments)
    options, settings = (priceable(file), {name: getattr(arguments, name) for name in ("tolerance", "paths", "seed")})
    with file.table.located():
        model, options = dated(model, options)
    sensitivities = {}
    with chunk_progress(arguments.quiet):
        if arguments.greeks:
            found = greeks(model, options, **settings)
            result = found.price
            sensitivities = {
                name: getattr(found, name) for name in GREEKS if name != "delta2" or not options.is_vanilla
            }
            if found.errors is not None:
                sensitivities |= {f"{name}_error": getattr(found.errors, name) for name in sensitivities}
        else:
            result = price(model, options, method=arguments.method, **settings)
        columns = price_columns(result, implied_vol(options, result)) | sensitivities
    if is_writer():
        _emit(result_frame(file.table, columns), arguments.output)
    return all_ok(result, file.table.lines)
