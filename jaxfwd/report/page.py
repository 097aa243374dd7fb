"""One self-contained HTML page about a fit. Every piece of the user's text is escaped."""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Future
from html import escape

import numpy as np

from jaxfwd.contracts.quotes import smile_quotes
from jaxfwd.fitting.fit import Fit, correlation_note, sole_model
from jaxfwd.fitting.parameters import named_leaves
from jaxfwd.market.dates import date_after
from jaxfwd.report import dynamics, plots
from jaxfwd.report.co_movements import plot_co_movements
from jaxfwd.report.html import document, picture, table
from jaxfwd.report.spreads import spread_pictures, spread_verdict


def _ending(fit: Fit) -> str:
    verdict = "Converged" if fit.converged else "<b>Not converged</b>"
    return f"{verdict} after {fit.iterations} iterations: {escape(fit.reason)}."


def _warnings(fit: Fit) -> str:
    return "".join(f'<p class="verdict doubt">{escape(warning)}</p>' for warning in fit.warnings)


def _verdict(fit: Fit) -> str:
    used, (quotes, model_vol) = smile_quotes(fit.quotes), plots.in_shifted_terms(fit)
    worst = 100 * np.abs(model_vol - quotes.market_vol)[used].max()
    shift = f"<p>The shift is {sole_model(fit).shift:g}. Points and percentages are of each forward plus that.</p>"
    doubtful = int((~np.asarray(fit.prices.ok) & fit.quotes.used).sum())
    return (
        f'<p class="verdict{"" if fit.ok else " doubt"}"><b>Root-mean-square error {fit.rms:.3f} '
        "volatility points</b> "
        f"over {used.sum():,} quotes, and {worst:.2f} at worst. {spread_verdict(fit)}{_ending(fit)}"
        + (f" <b>{doubtful} quotes could not be repriced to tolerance.</b>" if doubtful else "")
        + (" <b>The dynamics are implausible.</b>" if fit.implausible else "")
        + "</p>"
        + _warnings(fit)
        + shift * bool(sole_model(fit).shift)
        + f"<p>{escape(correlation_note(fit))}</p>"
        + f"<p>{fit.free_parameters} free parameters. Start: {escape(fit.start)}. Exercise is taken as European.</p>"
    )


def _parameters(fit: Fit) -> str:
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
    return (
        "<h2>Parameters</h2><p>A parameter is <i>undetermined</i> if a large move in it, offset by others, changes the "
        "fit by less than 0.01 points. Its value then comes from the start and not from the data. That does no "
        "harm to options like the quoted ones, but may matter for others, such as spreads.</p>"
    ) + table(["Parameter", "Value", "Undetermined"], rows)


def _set_aside(fit: Fit, rows: Sequence[object]) -> str:
    options, reasons = fit.quotes.options, fit.quotes.set_aside
    aside = np.flatnonzero(~fit.quotes.used)
    if not len(aside):
        return "<h2>Quotes set aside</h2><p>None.</p>"
    schedule = options.schedule
    expiry = date_after(schedule.today[0], options.expiry) if schedule.is_dated else options.expiry.round(4)
    strike, is_call = np.asarray(options.strike), np.asarray(options.is_call)
    listing = (
        (rows[int(at)], expiry[at], f"{strike[at]:g}", "call" if is_call[at] else "put", reasons[at]) for at in aside
    )
    return (
        "<h2>Quotes set aside</h2>"
        + table(["Reason", "Quotes"], Counter(reasons[aside]).most_common())
        + f"<details><summary>All {len(aside):,} of them</summary>"
        + table(["Row", "Expiry", "Strike", "Type", "Reason"], listing)
        + "</details>"
    )


def _dynamics(fit: Fit) -> list[Future[str]]:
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
    return [*sections, picture(title, escape(correlation_note(fit)), dynamics.plot_curve(fit))]


def _of_one_commodity(fit: Fit) -> list[str]:
    dynamics.start_compiling(fit)
    smiles = len(np.unique(fit.quotes.options.underlyings()[1][smile_quotes(fit.quotes)]))
    sample = f" {plots.MAX_SMILES} of the {smiles} smiles are shown." if smiles > plots.MAX_SMILES else ""
    pictures = [
        picture("Smiles", f"Each panel is one expiry on one contract.{sample}", plots.plot_smiles(fit)),
        picture("At-the-money term structure", "Interpolated within each smile.", plots.plot_term_structure(fit)),
        picture("Residuals", "A patch of one colour is a shape that the model misses.", plots.plot_residuals(fit)),
        *(picture(*each) for each in spread_pictures(fit)),
        *_dynamics(fit),
    ]
    return [*(each.result() for each in pictures), _parameters(fit)]


def _joint_verdict(fit: Fit) -> str:
    rows = [
        (name, "yes" if part.ok else "no", smile_quotes(part.quotes).sum(), f"{part.rms:.3f}")
        for name, part in fit.commodities.items()
    ]
    return (
        f'<p class="verdict{"" if fit.ok else " doubt"}"><b>Root-mean-square error {fit.rms:.3f} volatility '
        f"points.</b> {spread_verdict(fit)}{_ending(fit)}</p>{_warnings(fit)}<p>{escape(correlation_note(fit))}</p>"
        f"<p>{fit.free_parameters} free parameters. Start: {escape(fit.start)}. Each commodity has a part below.</p>"
    ) + table(["Commodity", "Ok", "Quotes", "Error, points"], rows, 2)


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
    labels = range(len(fit.quotes)) if rows is None else rows
    if not fit.commodities:
        return document(title, [_verdict(fit), *_of_one_commodity(fit), _set_aside(fit, labels)])
    sections = [_joint_verdict(fit)]
    if fit.co_movements:
        caption = (
            "Of two contracts of one month, over the next three months. Lines are the model, and dots its targets."
        )
        sections.append(picture("Correlation along the curve", caption, plot_co_movements(fit.co_movements)).result())
    sections += [picture(*each).result() for each in spread_pictures(fit)]
    for name, part in fit.commodities.items():
        sections += [
            f"<details><summary><b>{escape(name)}</b></summary>",
            _verdict(part),
            *_of_one_commodity(part),
            "</details>",
        ]
    return document(title, [*sections, _set_aside(fit, labels)])
