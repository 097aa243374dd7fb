"""The picture of how the commodities of a joint fit move together."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from jaxfwd.fitting.co_movement import CoMovement
from jaxfwd.report.plots import WIDTH, plain


def plot_co_movements(pairs: Sequence[CoMovement]) -> Figure:
    figure = Figure((WIDTH, 3.8), layout="constrained")
    axes = plain(figure.subplots(), "Months to delivery", "Correlation")
    for pair in pairs:
        assert pair.model is not None
        # A dollar sign in a name would start a formula.
        label = f"{' and '.join(pair.names)}, by {pair.source}".replace("$", r"\$").lstrip("_")
        (line,) = axes.plot(12 * pair.delivery, pair.model, label=label)
        axes.plot(12 * pair.delivery, pair.target, "o", color=line.get_color(), markersize=4)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
