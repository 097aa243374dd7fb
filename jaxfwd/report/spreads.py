"""What a fit's report says of the spread quotes."""

import numpy as np
from matplotlib.figure import Figure

from jaxfwd.fitting.fit import Fit
from jaxfwd.report.plots import MAX_SMILES, contract_name, smile_panels


def spread_verdict(fit: Fit) -> str:
    if fit.spread_rms is None:
        return ""
    return f"<b>{fit.spread_rms:.1%} of the normal volatility</b> over {fit.quotes.used_spreads.sum():,} spreads. "


def spread_pictures(fit: Fit) -> list[tuple[str, str, Figure]]:
    """A title, a caption and the smiles, if there are any."""
    if fit.spread_rms is None:
        return []

    def title(row: int) -> str:
        return " less ".join(contract_name(fit.quotes.options, leg, row) for leg in (0, 1))

    vols = fit.quotes.market_vol, fit.model_vol
    figure = smile_panels(fit, fit.quotes.used_spreads, MAX_SMILES, title, vols, "Normal volatility (price a year)")
    for axes in figure.axes:
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    pairs = len(np.unique(fit.quotes.options.underlyings()[1][fit.quotes.used_spreads]))
    sample = f" {MAX_SMILES} of the {pairs} are shown." if pairs > MAX_SMILES else ""
    caption = f"Each panel is one expiry on one pair of contracts, named by their deliveries.{sample}"
    return [("Spread options", caption, figure)]
