"""Pictures of what a fitted model says away from its quotes."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from jaxfwd.analytics.curve import deliveries_covered, variance_and_correlation, variance_paths
from jaxfwd.analytics.valuation import price
from jaxfwd.contracts.volatility import implied_vol
from jaxfwd.fitting.fit import Fit, sole_model
from jaxfwd.fitting.probes import MONTH, Months
from jaxfwd.fitting.seasons import MONTHS_BEYOND
from jaxfwd.fitting.spread_ratios import SpreadRatios
from jaxfwd.fitting.timing import TOLERANCE, theta_ratio, timing_options
from jaxfwd.market.dates import ONE_DAY
from jaxfwd.models.clock import Clock
from jaxfwd.models.marks import Marks
from jaxfwd.models.model import Model
from jaxfwd.report.plots import MODEL, WIDTH, ShownFigure, plain
from jaxfwd.runtime.arrays import with_static
from jaxfwd.runtime.programs import precompile

_PERIODS = {1: "month", 3: "quarter", 6: "season", 12: "year"}
_CLOSE_UP_DAYS = 91 * ONE_DAY


def _curve(fit: Fit) -> tuple[np.ndarray, ...]:
    lags, months = deliveries_covered(fit.quotes.options.schedule)
    return lags, *variance_and_correlation(sole_model(fit), fit.quotes.options.schedule, lags, months)


def _paths(model: Model, spreads: SpreadRatios) -> tuple[np.ndarray, np.ndarray]:
    return variance_paths(model, spreads.months.today, (spreads.months.first + spreads.months.last) / 2)


def start_compiling(fit: Fit) -> None:
    """The programs behind these pictures, while others are drawn."""
    precompile(lambda: (_curve(fit), fit.model_spreads and _paths(sole_model(fit), fit.model_spreads)))


def plot_curve(fit: Fit) -> Figure:
    """Today's volatility of each delivery, and their correlation.

    Args:
        fit: What `calibrate` returned.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> quotes = jaxfwd.Quotes(jaxfwd.Options(expiry=0.5, forward=70.0, strike=[65, 75]), implied_vol=[0.31, 0.3])
        >>> fit = jaxfwd.calibrate(quotes, jaxfwd.heston(0.09, 1.5, 0.09, 0.5, -0.4))
        >>> len(jaxfwd.report.plot_curve(fit).axes)
        3
    """
    lags, variance, correlation = _curve(fit)
    figure = ShownFigure((WIDTH, 3.7))
    left, right = figure.subplots(1, 2, gridspec_kw={"left": 0.07, "right": 0.98, "bottom": 0.14, "top": 0.96})
    plain(left, "Years to delivery", "Volatility of the forward today (%)").plot(
        lags, 100 * np.sqrt(variance), color=MODEL
    )
    extent = (0, lags[-1], 0, lags[-1])
    image = right.imshow(correlation, origin="lower", extent=extent, vmin=min(correlation.min(), 0.99), vmax=1)
    right.set(xlabel="Years to delivery", ylabel="Years to delivery")
    figure.colorbar(image, label="Correlation today")
    return figure


def _wide(panels: int = 1) -> tuple[Figure, list]:
    figure = Figure((WIDTH, 3.4))
    figure.subplots_adjust(0.07, 0.15, 0.98, 0.96, 0.2)
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def _with_date_axis(axes: Axes) -> Axes:
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    return axes


def plot_marks(model: Model, marks: Marks) -> Figure:
    streams = [f"jump {k + 1} ({float(each.price_jump):+.2f})" for k, each in enumerate(model.covariance.streams)]
    factors = [f"factor {k + 1}" for k in range(model.covariance.factors)]
    kinds = [("Mark on the loading", marks.factors, factors), ("Mark on the price jump", marks.jumps, streams)]
    kinds = [kind for kind in kinds if kind[1] is not None]
    figure, panels = _wide(max(len(kinds), 1))
    for axes, (label, rows, names) in zip(panels, kinds):
        plain(axes, "Delivery", label).axhline(1, color="0.8", linewidth=0.8)
        axes.plot(marks.dates, np.asarray(rows).T, ".-", label=names if len(names) > 1 else names[0])
        _with_date_axis(axes).legend(frameon=False)
    return figure


def plot_clock(clock: Clock, today: np.datetime64) -> Figure:
    """The first three months, where the rates change most often, and then the whole."""
    later = clock.dates > today
    edges, rates = np.append(today, clock.dates[later]), np.asarray(clock.rates)[later]
    figure, panels = _wide(1 + int(edges[-1] > today + 2 * _CLOSE_UP_DAYS))
    for axes, end in zip(panels[::-1], (edges[-1], today + _CLOSE_UP_DAYS)):
        plain(axes, "Date", "Rate of the clock").axhline(1, color="0.8", linewidth=0.8)
        axes.plot(edges, np.append(rates, rates[-1]), drawstyle="steps-post", color=MODEL)
        _with_date_axis(axes).set(xlim=(today, end), ylim=(0, None))
    return figure


def _with_later_months(months: Months) -> Months:
    later = np.arange(1, MONTHS_BEYOND + 1) * MONTH
    first, last = (np.append(days, days[-1] + later) for days in (months.first, months.last))
    return Months(months.today, first, last, np.pad(months.quoted, (0, MONTHS_BEYOND)))


def plot_at_the_money(model: Model, months: Months) -> Figure:
    """Each month's own option, on to three years after the quotes: its volatility, and its theta over Black's."""
    options = timing_options(months := _with_later_months(months))
    vols = np.asarray(
        implied_vol(options, price(with_static(model, fitted=None, shift=0.0), options, tolerance=TOLERANCE))
    )
    (deviation, _, tomorrows), years = (vols * np.sqrt(options.expiry)).reshape(-1, 3).T, options.expiry[::3]
    theta = np.where(options.expiry[2::3] < years, theta_ratio(deviation, tomorrows, years), np.nan)
    figure, panels = _wide(2)
    for axes, label, values in zip(panels, ("Volatility (%)", "Theta, over Black's"), (100 * vols[::3], theta)):
        plain(axes, "Years to delivery", label).plot(months.first, values, color=MODEL, linewidth=1)
        axes.plot(months.first[months.quoted], values[months.quoted], ".", color=MODEL)
        axes.axvspan(months.last[-1 - MONTHS_BEYOND], months.first[-1], color="0.93", zorder=0)
        axes.set_ylim(bottom=min(0, np.nanmin(values)))
    return figure


def plot_variance_paths(model: Model, spreads: SpreadRatios) -> Figure:
    """One line for each month, from today to its delivery."""
    times, variances = _paths(model, spreads)
    figure, (axes,) = _wide()
    axes.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.9, len(times))))
    plain(axes, "Years from today", "Volatility of the forward (%)").plot(
        times.T, 100 * np.sqrt(variances).T, linewidth=1
    )
    axes.plot(times[:, -1], 100 * np.sqrt(variances[:, -1]), ".", color="0.3", markersize=4)
    axes.set_ylim(bottom=0)
    return figure


def plot_spreads(model: SpreadRatios, history: SpreadRatios | None) -> Figure:
    """Each kind of spread in a colour of its own: the model as a line, and the history as dots."""
    near, gap, length = model.pairs
    figure, (axes,) = _wide()
    for apart, months in np.unique(np.column_stack([gap, length]), axis=0):
        chosen = (gap == apart) & (length == months)
        lags = model.months.first[near[chosen]]
        name = f"{_PERIODS.get(months, f'{months}-month period')}s {apart} month{'s' * int(apart > 1)} apart"
        style = "-" if len(lags) > 1 else "_"
        (line,) = axes.plot(lags, 100 * model.ratios[chosen], style, markersize=12, label=name.removeprefix("months "))
        if history is not None:
            axes.plot(lags, 100 * history.ratios[chosen], "o", markersize=3.5, color=line.get_color())
    plain(axes, "Years to the first delivery", "Spread's volatility (% of first leg's)").set_ylim(bottom=0)
    figure.subplots_adjust(right=0.78)
    figure.legend(frameon=False, loc="upper right")
    return figure
