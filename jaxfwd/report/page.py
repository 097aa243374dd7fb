"""The page about a fit."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfwd.contracts.quotes import smile_quotes
from jaxfwd.fitting.fit import Fit, correlation_note, sole_model
from jaxfwd.fitting.parameters import named_leaves
from jaxfwd.io.surface import quoted_surface
from jaxfwd.market.dates import date_after
from jaxfwd.report import dynamics, plots
from jaxfwd.report.co_movements import plot_co_movements
from jaxfwd.report.html import Picture, Table, page, picture
from jaxfwd.report.spreads import spread_pictures
from jaxfwd.report.surface import plot_surface


class _CommodityPart(NamedTuple):
    fit: Fit
    quotes_used: int
    worst_error: float
    not_repriced: int
    shift: float
    correlation_note: str
    pictures: list[Picture]
    parameters: Table


class _JointPart(NamedTuple):
    correlation_note: str
    commodities: Table
    pictures: list[Picture]


def _parameters(fit: Fit) -> Table:
    def loose(name: str, value: np.ndarray) -> str:
        entries = [
            label.removeprefix(name) for label in fit.undetermined if label == name or label.startswith(f"{name}[")
        ]
        if len(entries) == value.size or entries == [""]:
            return "yes"
        return " ".join(entries) if len(entries) <= 4 else f"{len(entries)} of {value.size} entries"

    rows = [
        (name, value, loose(name, value))
        for name, value in named_leaves(sole_model(fit)).items()
        if not name.startswith(("marks", "clock"))
    ]
    return Table(["Parameter", "Value", "Undetermined"], rows)


def _set_aside(fit: Fit, labels: Sequence[object]) -> Table:
    options, reasons = fit.quotes.options, fit.quotes.set_aside
    schedule = options.schedule
    expiry = date_after(schedule.today[0], options.expiry) if schedule.is_dated else options.expiry.round(4)
    strike, is_call = np.asarray(options.strike), np.asarray(options.is_call)
    rows = [
        (labels[int(at)], expiry[at], f"{strike[at]:g}", "call" if is_call[at] else "put", reasons[at])
        for at in np.flatnonzero(~fit.quotes.used)
    ]
    return Table(["Row", "Expiry", "Strike", "Type", "Reason"], rows)


def _dynamics(fit: Fit) -> list[Picture]:
    sections, spreads = [], fit.model_spreads
    if (marks := sole_model(fit).marks) is not None:
        caption = "Each multiplies a loading or a price jump of the contracts that deliver then."
        sections.append(picture("Marks by delivery", caption, dynamics.plot_marks(sole_model(fit), marks)))
    clock, today = sole_model(fit).clock, fit.quotes.options.schedule.today[0]
    if clock is not None and (clock.dates > today).any():
        caption = (
            "A day's variance is in proportion to its rate, which is 1 after the last date. A day on which the market "
            f"is shut counts as {float(clock.closed):.2f} of an open one."
        )
        sections.append(picture("The clock", caption, dynamics.plot_clock(clock, today)))
    if spreads is not None:
        caption = "Each month's own option. Dots are months that are quoted, and the shade is beyond all quotes."
        sections.append(
            picture("At the money, by month", caption, dynamics.plot_at_the_money(sole_model(fit), spreads.months))
        )
        caption = "Each line is one month's expected volatility, jumps included, and ends as the month delivers."
        caption += "" if clock is None else " The clock's rates are left out."
        sections.append(
            picture("Volatility as time passes", caption, dynamics.plot_variance_paths(sole_model(fit), spreads))
        )
        caption = "The volatility of the difference of two contracts' returns, up to the first delivery."
        caption += "" if fit.history_spreads is None else " Lines are the model, and dots the history."
        sections.append(picture("Calendar spreads", caption, dynamics.plot_spreads(spreads, fit.history_spreads)))
    title = "Volatility and correlation across deliveries"
    return [*sections, picture(title, correlation_note(fit), dynamics.plot_curve(fit))]


def _surface(fit: Fit) -> list[Picture]:
    found, caption = quoted_surface(fit), "The model's volatility of each quoted contract's own option."
    return [] if found is None else [picture("The surface", caption, plot_surface(found))]


def _commodity_part(fit: Fit) -> _CommodityPart:
    dynamics.start_compiling(fit)
    smiles = len(np.unique(fit.quotes.options.underlyings()[1][smile_quotes(fit.quotes)]))
    sample = f" {plots.MAX_SMILES} of the {smiles} smiles are shown." if smiles > plots.MAX_SMILES else ""
    pictures = [
        picture("Smiles", f"Each panel is one expiry on one contract.{sample}", plots.plot_smiles(fit)),
        picture("At-the-money term structure", "Interpolated within each smile.", plots.plot_term_structure(fit)),
        *_surface(fit),
        picture("Residuals", "A patch of one colour is a shape that the model misses.", plots.plot_residuals(fit)),
        *spread_pictures(fit),
        *_dynamics(fit),
    ]
    used, (quotes, model_vol) = smile_quotes(fit.quotes), plots.in_shifted_terms(fit)
    return _CommodityPart(
        fit=fit,
        quotes_used=int(used.sum()),
        worst_error=100 * np.abs(model_vol - quotes.market_vol)[used].max(),
        not_repriced=int((~np.asarray(fit.prices.ok) & fit.quotes.used).sum()),
        shift=sole_model(fit).shift,
        correlation_note=correlation_note(fit),
        pictures=pictures,
        parameters=_parameters(fit),
    )


def _joint_part(fit: Fit) -> _JointPart:
    rows = [
        (name, "yes" if part.ok else "no", smile_quotes(part.quotes).sum(), f"{part.rms:.3f}")
        for name, part in fit.commodities.items()
    ]
    pictures = []
    if fit.co_movements:
        caption = (
            "Of two contracts of one month, over the next three months. Lines are the model, and dots its targets."
        )
        pictures.append(picture("Correlation along the curve", caption, plot_co_movements(fit.co_movements)))
    commodities = Table(["Commodity", "Ok", "Quotes", "Error, points"], rows, 2)
    return _JointPart(correlation_note(fit), commodities, [*pictures, *spread_pictures(fit)])


def report_html(fit: Fit, title: str = "Calibration", rows: Sequence[object] | None = None) -> str:
    """The report that `jaxfwd calibrate` writes.

    Args:
        fit: What `calibrate` returned.
        title: The page's heading.
        rows: A label for each quote, such as its line in a file. By default its position.

    Returns:
        One self-contained HTML page.

    Examples:
        >>> quotes = jaxfwd.Quotes(jaxfwd.Options(expiry=0.5, forward=70.0, strike=[65, 75]), implied_vol=[0.31, 0.3])
        >>> fit = jaxfwd.calibrate(quotes, jaxfwd.heston(0.09, 1.5, 0.09, 0.5, -0.4))
        >>> "Root-mean-square error" in jaxfwd.report.report_html(fit)
        True
    """
    return page(
        "fit.html",
        title,
        fit=fit,
        joint=_joint_part(fit) if fit.commodities else None,
        parts={name: _commodity_part(part) for name, part in (fit.commodities or {"": fit}).items()},
        reasons=Table(["Reason", "Quotes"], Counter(fit.quotes.set_aside[~fit.quotes.used]).most_common()),
        set_aside=_set_aside(fit, range(len(fit.quotes)) if rows is None else rows),
    )
