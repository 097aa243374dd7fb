"""`jaxfwd price`."""

import argparse

import numpy as np

from jaxfwd.analytics.black_greeks import black_greeks
from jaxfwd.analytics.greeks import GREEKS, greeks
from jaxfwd.analytics.reach import reach_warnings
from jaxfwd.analytics.valuation import price
from jaxfwd.cli.books import book_of, checked_book, files_of, settings_of
from jaxfwd.cli.inputs import agree_on_files, model_of
from jaxfwd.cli.outputs import all_ok, check_writable, chunk_progress, write_table
from jaxfwd.contracts.options import of_underlying
from jaxfwd.contracts.volatility import implied_vol
from jaxfwd.errors import InputError
from jaxfwd.io.normalised import looked_up_columns
from jaxfwd.io.output import price_columns, result_frame
from jaxfwd.io.tables.text import notes
from jaxfwd.models.calendar import dated, with_record
from jaxfwd.models.joint import commodities_of
from jaxfwd.runtime.programs import precompile

_SMALL_BOOK = 10_000


def run(arguments: argparse.Namespace) -> bool:
    if arguments.greeks and arguments.method == "mc":
        raise InputError("--greeks differentiates the Fourier price; drop --method mc")
    check_writable(arguments.output, *files_of(arguments.model), arguments.options, arguments.curve, arguments.rates)
    file = book_of(given := model_of(arguments.model, arguments.factors, arguments.drift), arguments)
    agree_on_files(arguments)
    checked_book(given, file, is_held=False)
    with file.table.located():
        options = dated(commodities := commodities_of(given), file.options)
    model, settings = with_record(given, None), settings_of(arguments)
    for warning in reach_warnings(commodities, options):
        notes.warning("%s", warning)
    sensitivities = {}
    # Its programs compile while those of the prices are traced.
    precompile(lambda: implied_vol(options, np.zeros(len(options))) if len(options) <= _SMALL_BOOK else None)
    with chunk_progress(arguments.quiet):
        if arguments.greeks:
            found = greeks(model, options, **settings)
            result, has_second_leg = (
                found.price,
                of_underlying(options, lambda each: each.has_second_contract or each.has_fixings).any(),
            )
            sensitivities = {name: getattr(found, name) for name in GREEKS if name != "delta2" or has_second_leg}
            if found.errors is not None:
                sensitivities |= {f"{name}_error": getattr(found.errors, name) for name in sensitivities}
        else:
            result = price(model, options, method=arguments.method, **settings)
        columns = price_columns(result, vols := implied_vol(options, result))
        sensitivities |= black_greeks(options, np.asarray(vols)) if arguments.greeks else {}
        if any(each.shift for each in commodities.models.values()) or "normal_vol" in file.table.places:
            columns["model_normal_vol"] = implied_vol(options, result, normal=True)
        columns |= sensitivities | looked_up_columns(file, options)
    write_table(result_frame(file.table, columns), arguments.output)
    return all_ok(result.status, file.table.lines)
