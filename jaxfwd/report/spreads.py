"""What a fit's report shows of the spread quotes."""

import numpy as np

from jaxfwd.contracts.options import is_across, names_of
from jaxfwd.fitting.fit import Fit
from jaxfwd.report.html import Picture, picture
from jaxfwd.report.plots import MAX_SMILES, contract_name, smile_panels


def spread_pictures(fit: Fit) -> list[Picture]:
    """Their smiles, if there are any."""
    options = fit.quotes.options
    # A joint fit shows each commodity's own spreads with it.
    if not (shown := fit.quotes.used_spreads & (is_across(options) if fit.commodities else True)).any():
        return []

    def title(row: int) -> str:
        names = (names_of(options, leg)[row].replace("$", r"\$") * bool(fit.commodities) for leg in (0, 1))
        return " less ".join(f"{name} {contract_name(options, leg, row)}".strip() for leg, name in enumerate(names))

    vols = fit.quotes.market_vol, fit.model_vol
    figure = smile_panels(fit, shown, MAX_SMILES, title, vols, "Normal volatility (price a year)")
    for axes in figure.axes:
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    pairs = len(np.unique(options.underlyings()[1][shown]))
    sample = f" {MAX_SMILES} of the {pairs} are shown." if pairs > MAX_SMILES else ""
    caption = f"Each panel is one expiry on one pair of contracts, named by their deliveries.{sample}"
    return [picture("Spread options", caption, figure)]
