"""One page on a storage or a swing contract."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from jaxfwd.analytics.flexible_value import FIGURES
from jaxfwd.contracts.flexible import AbstractFlexible, Storage
from jaxfwd.flexibility.plan import Plan
from jaxfwd.io.output import amount, amounts
from jaxfwd.market.dates import ONE_DAY, month_of
from jaxfwd.report.html import Table, page, picture
from jaxfwd.report.plots import MARKET, MODEL, WIDTH, plain
from jaxfwd.report.risk_page import Section, Summary, delta_section

_NO_TABLE, _GREY, _MOST_LABELS = Table((), ()), "#8a94a0", 24
_THOUSANDS = StrMethodFormatter("{x:,.10g}")


def _axes(y_label: str, height: float = 3.2, is_dated: bool = False) -> tuple[Figure, Axes]:
    figure = Figure((WIDTH, height), layout="constrained")
    (axes := plain(figure.subplots(), y_label=y_label)).yaxis.set_major_formatter(_THOUSANDS)
    if is_dated:
        axes.xaxis.set_major_locator(ticks := AutoDateLocator(minticks=2, maxticks=14))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(ticks))
    return figure, axes


def _bounds(summary: Summary) -> Section:
    figure, axes = _axes("", 1.7)
    figures = [summary[name] for name in ("upper_bound", "value", "intrinsic")]
    bars = axes.barh(range(3), np.nan_to_num(figures), 0.65, color=[_GREY, MODEL, MARKET])
    axes.set_yticks(range(3), ["Upper bound", "Value", "Intrinsic"])
    axes.bar_label(bars, amounts(figures), padding=5)
    axes.xaxis.set_major_formatter(_THOUSANDS)
    axes.margins(x=0.1)
    caption = "Intrinsic is the best schedule on today's curve. The value adds the right to change it as prices move."
    return Section(picture("Value and its bounds", caption, figure), _NO_TABLE)


def _fan(plan: Plan, start: float, name: str) -> Section:
    (figure, axes), days = _axes(name, is_dated=True), np.append(plan.first[0], plan.last + ONE_DAY)
    for low, high, label in ((plan.level_5, plan.level_95, "90%"), (plan.level_25, plan.level_75, "Half")):
        low, high, shade = np.append(start, low), np.append(start, high), 0.15 if label == "90%" else 0.3
        axes.fill_between(days, low, high, color=MODEL, alpha=shade, linewidth=0, label=f"{label} of the paths")
    axes.plot(days, np.append(start, plan.level), color=MODEL, label="Expected")
    axes.plot(days, start + np.append(0, np.cumsum(plan.intrinsic_volume)), "--", color=MARKET, label="Intrinsic")
    figure.legend(frameon=False, loc="outside upper right", ncols=4)
    return Section(picture(name, "Under the fitted policy.", figure), _NO_TABLE)


def _volumes(plan: Plan, unit: str) -> Section:
    (figure, axes), (months, month) = _axes(unit), np.unique(month_of(plan.first), return_inverse=True)
    names, places = [f"{each.item():%b %y}" for each in months], np.arange(len(months))
    volumes = {"Expected": np.bincount(month, plan.volume), "Intrinsic": np.bincount(month, plan.intrinsic_volume)}
    for (label, heights), offset, colour in zip(volumes.items(), (-0.19, 0.19), (MODEL, MARKET)):
        axes.bar(places + offset, heights, 0.38, color=colour, label=label)
    step = -(-len(months) // _MOST_LABELS)
    axes.set_xticks(places[::step], names[::step], rotation=45, ha="right", fontsize=8)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set_xlim(-1 - max(8 - len(months), 0) / 2, len(months) + max(8 - len(months), 0) / 2)
    figure.legend(frameon=False, loc="outside upper right", ncols=2)
    table = Table(["Month", *volumes], [*zip(names, *(amounts(each.tolist()) for each in volumes.values()))], 2)
    return Section(picture("Volumes by month", "The policy's mean, beside the intrinsic schedule.", figure), table)


def _triggers(plan: Plan, actions: dict[str, np.ndarray]) -> Section:
    (figure, axes), days = _axes("Price", is_dated=True), np.append(plan.first, plan.last[-1] + ONE_DAY)
    for (label, prices), colour in zip(({"Forward": plan.forward} | actions).items(), (_GREY, MODEL, MARKET)):
        axes.step(days, np.append(prices, prices[-1]), where="post", color=colour, label=label)
    # In the last days, what is left is worth nothing.
    low, high = np.nanpercentile([plan.forward, *actions.values()], [3, 100])
    axes.set_ylim(
        min(low, plan.forward.min()) - (margin := 0.1 * (high - low) + 0.01 * abs(high) + 1e-9), high + margin
    )
    figure.legend(frameon=False, loc="outside upper right", ncols=3)
    first = [f"{action.lower()} {amount(prices[0])}" for action, prices in actions.items() if np.isfinite(prices[0])]
    caption = f"For {plan.first[0]}: {', and '.join(first) or 'there is no choice'}. "
    caption += "Each is at the expected level, with the rest of the curve as expected."
    return Section(picture("Prices that trigger a move", caption, figure), _NO_TABLE)


def value_html(title: str, summary: Summary, contract: AbstractFlexible, plan: Plan) -> str:
    """From what `jaxfwd value` writes."""
    if isinstance(contract, Storage):
        level, unit, actions = (
            "Inventory",
            "Net injection",
            {"Inject below": plan.raise_price, "Withdraw above": plan.lower_price},
        )
    else:
        level, unit, actions = "Volume taken so far", "Volume taken", {"Take more above": plan.raise_price}
    sections = [
        _bounds(summary),
        _fan(plan, contract.level_terms().start, level),
        _volumes(plan, unit),
        _triggers(plan, actions),
    ]
    ladder = delta_section(summary["delta_ladder"], "The futures that the contract moves like. Sell these to hedge it.")
    figures = {name: amount(summary[name]) for name in FIGURES}
    return page("value.html", title, summary=summary, amounts=figures, sections=sections + [ladder] * bool(ladder))
