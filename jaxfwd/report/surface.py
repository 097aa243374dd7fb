"""The picture of a fit's volatilities by month and delta."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from jaxfwd.analytics.surface import Surface
from jaxfwd.report.plots import WIDTH, plain

_MOST_LABELS = 18


def plot_surface(surface: Surface) -> Figure:
    """A line for each delta."""
    figure, contracts = Figure((WIDTH, 3.8)), surface.contracts
    axes = plain(figure.add_axes((0.06, 0.2, 0.82, 0.77)), y_label="Implied volatility (%)")
    for delta, vols in zip(surface.delta, surface.implied_vol.T):
        name, colour = f"{abs(100 * delta):g} {'put' if delta < 0 else 'call'}", colormaps["coolwarm"](delta % 1)
        axes.plot(100 * vols, ".-", color="black" if delta == 0.5 else colour, linewidth=1, label=name)
    names = np.where(contracts["contract"] == "", contracts["delivery"].astype(str), contracts["contract"])
    step = -(-len(names) // _MOST_LABELS)
    axes.set_xticks(range(0, len(names), step), names[::step], rotation=40, ha="right", fontsize=8, parse_math=False)
    figure.legend(title="Delta", loc="center right", frameon=False)
    return figure
