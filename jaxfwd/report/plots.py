"""Pictures of a fit beside its quotes. They use no pyplot state, so they work without a screen."""

import io
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxfwd.contracts.options import Options, of_underlying
from jaxfwd.contracts.quotes import Quotes, smile_quotes
from jaxfwd.contracts.smiles import smiles_of
from jaxfwd.contracts.volatility import european_prices, flat_terms, implied_vol
from jaxfwd.fitting.fit import Fit, sole_model
from jaxfwd.fitting.shifted_quotes import converted_vols, shifted_quotes
from jaxfwd.market.dates import date_after

MAX_SMILES = 36
MODEL, MARKET = "#1f5fa8", "#c8552b"
WIDTH = 11.0


class _VisibleTicks(MaxNLocator):
    """Matplotlib would also build a tick beyond each end of the axis, and ticks are most of the time to draw."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        return [tick for tick in super().tick_values(vmin, vmax) if min(vmin, vmax) <= tick <= max(vmin, vmax)]


class ShownFigure(Figure):
    """A notebook shows a plain one only after pyplot is imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def plain(axes: Axes, x_label: str = "", y_label: str = "") -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set(xlabel=x_label, ylabel=y_label)
    return axes


def contract_name(options: Options, leg: int, row: int) -> str:
    today, (first, last) = options.valuation_date[row], (times[row] for times in options.contracts[leg])
    if np.isnat(today):
        return f"{first:.3g}y" + (f"–{last:.3g}y" if last > first else "")
    own, days = options.terms.legs[leg], date_after(today, np.array([first, last]))
    month = found[1] if (found := own.commodity.at(row).contract_on(*days)) else own.month[row]
    start, end = (day.item() for day in ((month, month) if first == last and not np.isnat(month) else days))
    return f"{start:%b %y}" + (f"–{end:%b %y}" if (end - start).days > 31 else "")


def in_shifted_terms(fit: Fit) -> tuple[Quotes, np.ndarray]:
    """The quotes and the model's volatilities as the fit compared them."""
    quotes = shifted_quotes(fit.quotes, sole_model(fit).shift)
    return quotes, converted_vols(fit.model_vol, fit.quotes, quotes)


def smile_panels(
    fit: Fit, used: np.ndarray, most: int, title: Callable[[int], str], vols: Sequence[np.ndarray], label: str
) -> Figure:
    """The market's and the model's `vols` by strike. `title` names the panel of a row."""
    group, strike = fit.quotes.options.underlyings()[1], np.asarray(fit.quotes.options.strike)
    quoted = np.unique(group[used])
    shown = quoted[np.unique(np.linspace(0, len(quoted) - 1, most).round().astype(int))]
    columns = min(len(shown), 6 if len(shown) > 16 else 4)
    rows = -(-len(shown) // columns)
    height = 0.8 + rows * (1.65 if columns == 6 else 2.2)
    figure = ShownFigure((WIDTH, height))
    figure.subplots_adjust(0.06, 0.55 / height, 0.99, 1 - 0.55 / height, 0.28, 0.5)
    for place, index in enumerate(shown, 1):
        members = np.flatnonzero(used & (group == index))
        members = members[np.argsort(strike[members])]
        axes, style = plain(figure.add_subplot(rows, columns, place)), "-" if np.ptp(strike[members]) else "_"
        axes.plot(strike[members], vols[1][members], style, color=MODEL, label="model")
        axes.plot(strike[members], vols[0][members], "o", markersize=2.8, color=MARKET, label="market")
        axes.set_title(title(int(members[0])), fontsize=8, y=1)
        axes.tick_params(labelsize=7.5)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(_VisibleTicks(3))
            # Matplotlib would measure every tick again, to place a label that is empty.
            axis.set_label_coords(0, 0)
    figure.legend(*axes.get_legend_handles_labels(), loc="upper right", ncols=2, frameon=False, borderaxespad=0.1)
    figure.supxlabel("Strike", fontsize=10)
    figure.supylabel(label, fontsize=10, x=0.005)
    return figure


def plot_smiles(fit: Fit, most: int = MAX_SMILES) -> Figure:
    """Market and model volatility by strike, with a panel for each expiry on each contract.

    Args:
        fit: What `calibrate` returned.
        most: The most panels. They are spread evenly over the expiries.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> quotes = jaxfwd.Quotes(jaxfwd.Options(expiry=0.5, forward=70.0, strike=[65, 75]), implied_vol=[0.31, 0.3])
        >>> fit = jaxfwd.calibrate(quotes, jaxfwd.heston(0.09, 1.5, 0.09, 0.5, -0.4))
        >>> len(jaxfwd.report.plot_smiles(fit).axes)
        1
    """
    options = fit.quotes.options
    has_fixings = of_underlying(options, lambda each: each.has_fixings)

    def title(row: int) -> str:
        today, expiry = options.valuation_date[row], options.expiry[row]
        when = f"{expiry:.3g}y" if np.isnat(today) else date_after(today, expiry)
        return f"{when} {options.product[row] if has_fixings[row] else 'on ' + contract_name(options, 0, row)}"

    used, vols = smile_quotes(fit.quotes), (fit.quotes.market_vol, fit.model_vol)
    if not (used & fit.quotes.is_normal).any():
        return smile_panels(fit, used, most, title, [100 * each for each in vols], "Implied volatility (%)")
    prices = (european_prices(options, each, fit.quotes.is_normal) for each in vols)
    normal = [np.asarray(implied_vol(options, each, normal=True)) for each in prices]
    return smile_panels(fit, used, most, title, normal, "Normal volatility (price a year)")


def plot_term_structure(fit: Fit) -> Figure:
    """At-the-money volatility by expiry, read off the market's and the model's smiles in the same way.

    Args:
        fit: What `calibrate` returned.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> quotes = jaxfwd.Quotes(jaxfwd.Options(expiry=0.5, forward=70.0, strike=[65, 75]), implied_vol=[0.31, 0.3])
        >>> fit = jaxfwd.calibrate(quotes, jaxfwd.heston(0.09, 1.5, 0.09, 0.5, -0.4))
        >>> len(jaxfwd.report.plot_term_structure(fit).axes)
        1
    """
    used, (quotes, model_vol) = smile_quotes(fit.quotes), in_shifted_terms(fit)
    both = (quotes.market_vol[used], np.nan_to_num(model_vol[used], nan=1e-9))
    market, model = (smiles_of(quotes.options[used], vols) for vols in both)
    figure = ShownFigure((WIDTH, 3.4))
    figure.subplots_adjust(0.07, 0.15, 0.98, 0.96)
    axes = plain(
        figure.add_subplot(),
        "Years to expiry",
        f"At-the-money {'shifted ' * bool(sole_model(fit).shift)}volatility (%)",
    )
    style = "-" if len(np.unique(market.expiry)) == len(market.expiry) > 1 else "_"
    axes.plot(model.expiry, 100 * model.vol, style, markersize=14, markeredgewidth=1.6, color=MODEL, label="model")
    axes.plot(market.expiry, 100 * market.vol, "o", markersize=4, color=MARKET, label="market")
    axes.legend(frameon=False)
    return figure


def plot_residuals(fit: Fit) -> Figure:
    """Model less market volatility for every quote used, by expiry and moneyness.

    Args:
        fit: What `calibrate` returned.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> quotes = jaxfwd.Quotes(jaxfwd.Options(expiry=0.5, forward=70.0, strike=[65, 75]), implied_vol=[0.31, 0.3])
        >>> fit = jaxfwd.calibrate(quotes, jaxfwd.heston(0.09, 1.5, 0.09, 0.5, -0.4))
        >>> len(jaxfwd.report.plot_residuals(fit).axes)
        2
    """
    used, (quotes, model_vol) = smile_quotes(fit.quotes), in_shifted_terms(fit)
    expiry, vol = quotes.options.expiry[used], quotes.market_vol[used]
    forward, strike, years = (column[used] for column in flat_terms(quotes.options)[:3])
    moneyness, errors = np.log(strike / forward) / (vol * np.sqrt(years)), 100 * (model_vol[used] - vol)
    limit = max(float(np.quantile(np.abs(np.nan_to_num(errors)), 0.99)), 0.01)
    figure = ShownFigure((WIDTH, 3.8))
    figure.subplots_adjust(0.07, 0.14, 0.97, 0.96)
    axes = plain(figure.add_subplot(), "Years to expiry", "Standard deviations from the forward")
    dots = axes.scatter(
        expiry, moneyness, 34, errors, cmap="RdBu_r", vmin=-limit, vmax=limit, edgecolors="0.6", linewidths=0.3
    )
    figure.colorbar(dots, label="Model − market (points)", pad=0.01, fraction=0.06)
    return figure
