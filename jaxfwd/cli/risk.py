"""`jaxfwd risk`."""

import argparse
from typing import Any

import numpy as np

from jaxfwd.book.risk import risk
from jaxfwd.cli.inputs import model_of, options_of
from jaxfwd.cli.outputs import all_ok, check_writable, chunk_progress, write_text
from jaxfwd.io.model_file import as_plain, json_text
from jaxfwd.io.options_file import priceable
from jaxfwd.market.dates import date_after
from jaxfwd.models.model import Model


def run(arguments: argparse.Namespace) -> bool:
    check_writable(arguments.output, arguments.model, arguments.options, arguments.curve)
    model = model_of(arguments.model, arguments.factors, arguments.drift)
    file = options_of(arguments.options, arguments)
    options = priceable(file)
    with chunk_progress(arguments.quiet), file.table.located():
        found = risk(model, options, tolerance=arguments.tolerance, paths=arguments.paths, seed=arguments.seed)
    days = np.unique(options.schedule.today)

    def when(years: np.ndarray) -> Any:
        return str(date_after(days[0], years)) if len(days) == 1 and options.schedule.is_dated else float(years)

    ladder = [
        {"delivery": when(first)} | ({"delivery_end": when(last)} if last > first else {}) | {"delta": float(delta)}
        for first, last, delta in zip(*found.ladder)
    ]

    def plain(gradient: Model) -> dict[str, Any]:
        fields = as_plain(gradient)
        fields.pop("fitted", None)
        if model.marks is not None:
            fields["marks"]["dates"] = as_plain(model.marks.dates)
        return fields

    summary = {
        "value": found.value,
        "error": found.error,
        "status": next((reason for reason in found.prices.reasons if reason != "ok"), "ok"),
        "delta_ladder": ladder,
        "matrix_vega": as_plain(found.matrix_vega),
        "gradient": plain(found.gradient),
    }
    if found.ladder_error is not None and found.gradient_error is not None:
        summary["delta_ladder"] = [rung | {"error": float(error)} for rung, error in zip(ladder, found.ladder_error)]
        summary["gradient_error"] = plain(found.gradient_error)
    write_text(json_text(summary).replace("NaN", "null").replace("Infinity", "null"), arguments.output)
    return all_ok(found.prices, file.table.lines)
