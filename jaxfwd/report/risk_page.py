"""One page on a book's risk, for the head of the desk."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxfwd.io.output import amount, amounts, contract_label
from jaxfwd.report.html import Picture, Table, page, picture
from jaxfwd.report.plots import MARKET, MODEL, WIDTH, plain

Summary = Mapping[str, Any]

_MOST_LABELS = 36
_AMOUNTS = ("value", "vega", "theta", "value_at_risk", "expected_shortfall")


class Section(NamedTuple):
    picture: Picture
    table: Table


def _bars(labels: Sequence[str], heights: Sequence[float], unit: str) -> Figure:
    figure = Figure((WIDTH, 3.2), layout="constrained")
    axes, step = plain(figure.subplots(), y_label=unit), -(-len(labels) // _MOST_LABELS)
    axes.bar(range(len(heights)), heights, 0.7, color=[MODEL if height >= 0 else MARKET for height in heights])
    axes.set_xticks(range(0, len(labels), step), labels[::step], rotation=45, ha="right", fontsize=8, parse_math=False)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set_xlim(-1 - max(8 - len(labels), 0) / 2, len(labels) + max(8 - len(labels), 0) / 2)
    return figure


def _ladder(title: str, caption: str, rungs: Sequence[Summary], key: str, unit: str) -> Section | None:
    if not (rungs := [rung for rung in rungs if abs(rung[key]) > 0]):
        return None
    columns = {
        name.title(): [rung.get(name, "") for rung in rungs] for name in ("commodity", "expiry") if name in rungs[0]
    }
    columns["Contract"] = names = [*map(contract_label, rungs)]
    figures = [
        name for name in ("delta", "lots", "hedge_delta", "gamma", "vega") if any(name in rung for rung in rungs)
    ]
    columns |= {
        name.replace("_", " ").capitalize(): amounts([rung.get(name, np.nan) for rung in rungs]) for name in figures
    }
    chart = picture(title, caption, _bars(names, [rung[key] for rung in rungs], unit))
    return Section(chart, Table(list(columns), [*zip(*columns.values())], len(figures)))


def _heat_map(grid: pl.DataFrame) -> Figure:
    forwards, vols = (grid[name].unique(maintain_order=True).to_list() for name in ("forward_move", "vol_move"))
    change = grid["change"].to_numpy().reshape(len(forwards), len(vols)).T
    figure, largest = Figure((WIDTH, 3.4), layout="constrained"), np.nan_to_num(abs(change)).max() or 1
    axes = figure.subplots()
    axes.imshow(change, "RdBu", vmin=-largest, vmax=largest, origin="lower", aspect="auto")
    for (row, column), each in np.ndenumerate(change):
        colour = "white" if abs(each) > 0.6 * largest else "black"
        axes.text(column, row, amount(each, largest), ha="center", va="center", fontsize=9, color=colour)
    for set_ticks, moves in ((axes.set_xticks, forwards), (axes.set_yticks, vols)):
        set_ticks(range(len(moves)), [f"{move:+.0%}".replace("-", "−") if move else "0" for move in moves])
    axes.set(xlabel="Move in every forward", ylabel="Relative move in volatility")
    return figure


def _histogram(changes: Float[np.ndarray, " days"], summary: Summary) -> Figure:
    figure = Figure((WIDTH, 3.2), layout="constrained")
    axes = plain(figure.subplots(), "Change in the book's value", "Days")
    axes.hist(changes, 50, color=MODEL)
    for key, name, style in (
        ("value_at_risk", "Value at risk", "-"),
        ("expected_shortfall", "Expected shortfall", "--"),
    ):
        axes.axvline(-summary[key], color=MARKET, linestyle=style, label=name)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda tick, _: amount(tick, abs(changes).max())))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    return figure


def _history(changes: Float[np.ndarray, " days"], summary: Summary) -> Section:
    about, worst = summary["history"], summary["worst_days"]
    caption = (
        f"Today's book after each of {about['days']:,} days, from {about['first']} to {about['last']}. {about['note']}"
    )
    columns = {"Worst days": [day["date"] for day in worst], "Change": amounts([day["change"] for day in worst])}
    for key, name in (("forward_move", "Nearest contract"), ("vol_move", "Volatility at the front")):
        columns |= {name: [f"{day[key]:+.1%}".replace("-", "−") for day in worst]} if key in worst[0] else {}
    chart = picture("Days of history", caption, _histogram(changes, summary))
    return Section(chart, Table(list(columns), [*zip(*columns.values())], len(columns) - 1))


def _subtotals(summary: Summary) -> Table:
    parts = summary["subtotals"].values()
    keys = [key for key in _AMOUNTS if key in summary]
    columns = [amounts([part[key] for part in parts]) for key in keys]
    headers = [summary["by"], *(key.replace("_", " ").capitalize() for key in keys)]
    return Table(headers, [*zip((label or "(blank)" for label in summary["subtotals"]), *columns)], len(keys))


def _hedge(rows: Sequence[Summary]) -> Table:
    columns = [amounts([row[key] for row in rows]) for key in ("quantity", "lots")]
    return Table(["Instrument", "Quantity", "Lots"], [*zip((row["instrument"] for row in rows), *columns)], 2)


def delta_section(rungs: Sequence[Summary], caption: str) -> Section | None:
    key, unit = ("lots", "Lots") if all("lots" in rung for rung in rungs) else ("delta", "Units")
    return _ladder("Delta ladder", caption, rungs, key, unit)


def risk_html(title: str, summary: Summary, grid: pl.DataFrame, changes: Float[np.ndarray, " days"] | None) -> str:
    """From what `jaxfwd risk` and `jaxfwd scenarios` write, and the `changes` on the days of any history."""
    caption = (
        "The futures that the book moves like while volatility stays. The table's hedge delta lets it follow the price."
    )
    ladders = {"Delta ladder": delta_section(summary["delta_ladder"], caption)}
    if "vega_ladder" in summary:
        caption = "The change in value for one volatility point on each smile's quotes."
        ladders["Vega ladder"] = _ladder("Vega ladder", caption, summary["vega_ladder"], "vega", "Per point")
    caption = "The change in the book's value, revalued in full. Volatility moves with every loading and price jump."
    return page(
        "risk.html",
        title,
        summary=summary,
        amounts={key: amount(summary[key]) for key in _AMOUNTS if key in summary},
        ladders=ladders,
        scenarios=picture("Scenarios", caption, _heat_map(grid)),
        history=_history(changes, summary) if changes is not None and np.isfinite(changes).all() else None,
        hedge=_hedge(summary["hedge"]) if "hedge" in summary else None,
        subtotals=_subtotals(summary) if "subtotals" in summary else None,
    )
