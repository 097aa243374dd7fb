"""`jaxfwd explain`."""

import argparse
from typing import Any

from jaxfwd.analytics.explain import Explanation
from jaxfwd.analytics.reach import reach_warnings
from jaxfwd.cli.books import checked_book, files_of, groups_of, settings_of
from jaxfwd.cli.inputs import agree_on_files, dialect_of
from jaxfwd.cli.outputs import all_ok, check_writable, first_reason, write_json
from jaxfwd.contracts.positions import currencies_in
from jaxfwd.io.tables.text import notes
from jaxfwd.io.two_days import two_days
from jaxfwd.models.joint import commodities_of
from jaxfwd.runtime.chunks import take


def _summary(found: Explanation) -> dict[str, Any]:
    def summed(*names: str, prefix: str = "") -> dict[str, float]:
        return {name: float(getattr(found, prefix + name).sum()) for name in names}

    parts = "time", "curve", "volatility"
    summary: dict[str, Any] = (
        summed("total", *parts) | {"predicted": summed(*parts, prefix="predicted_")} | summed("unexplained", "value")
    )
    return summary | {"later_value": summary["value"] + summary["total"]} | summed("error")


def run(arguments: argparse.Namespace) -> bool:
    check_writable(arguments.output, *files_of(arguments.fit), *files_of(arguments.later_fit), arguments.options)
    days = two_days((arguments.fit, arguments.later_fit), arguments.options, dialect_of(arguments), arguments.symbol)
    agree_on_files(arguments)
    groups, lines = groups_of(before := days.before, arguments.by), days.before.table.lines
    for model, file in zip(days.models, (before, days.after)):
        checked_book(model, file, by=groups)
    warnings = reach_warnings(commodities_of(days.models[0]), before.options)
    if "forward" in before.table.places:
        warnings.append("The book's own forwards are not used: each day's come from its fit.")
    if days.is_estimated.any():
        warnings.append(
            f"{days.is_estimated.sum():,} rows, first row {lines[days.is_estimated][0]}, need a price that neither fit "
            "has: that of a contract which the later one lacks, or a fixing between their dates. It is estimated. To "
            "avoid that, explain one day at a time, and calibrate with a --curve that has every contract."
        )
    for warning in warnings:
        notes.warning("%s", warning)
    found = days.explained(**settings_of(arguments))
    summary = _summary(found) if len(currencies_in(before.options.terms)) < 2 else {}
    summary |= {"date": str(days.dates[0]), "later_date": str(days.dates[1]), "status": first_reason(found.status)}
    if arguments.by is not None:
        subtotals = {label: _summary(take(found, groups.number == at)) for at, label in enumerate(groups.labels)}
        summary |= {"by": arguments.by, "subtotals": subtotals}
    write_json(summary | ({"warnings": warnings} if warnings else {}), arguments.output)
    return all_ok(found.status, lines)
