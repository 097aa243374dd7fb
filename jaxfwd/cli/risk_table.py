"""A book's risk on one screen."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from jaxfwd.io.output import amounts, contract_label

Summary = Mapping[str, Any]

_FIGURES = (
    "intrinsic",
    "value",
    "upper_bound",
    "option_value",
    "market_value",
    "profit",
    "vega",
    "theta",
    "value_at_risk",
    "expected_shortfall",
)
_MOST_ROWS = 24


def _table(title: str, names: Sequence[str], rows: Sequence[Summary], keys: Sequence[str]) -> list[str]:
    """If it is long, only the rows with the largest first figure."""
    if not (keys := [key for key in keys if any(key in row for row in rows)]):
        return []
    kept = sorted(sorted(range(len(rows)), key=lambda at: -abs(rows[at].get(keys[0], 0)))[:_MOST_ROWS])
    labels = [title, *(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", names[at])[:40] for at in kept)]
    columns = [[key.replace("_", " "), *amounts([rows[at].get(key, math.nan) for at in kept])] for key in keys]
    cells = [[each.ljust(max(map(len, labels))) for each in labels]]
    cells += [[each.rjust(max(map(len, column))) for each in column] for column in columns]
    return ["", *map("  ".join, zip(*cells)), *[f"and {len(rows) - len(kept)} smaller"] * (len(rows) > len(kept))]


def _rungs(title: str, rungs: Sequence[Summary], keys: Sequence[str]) -> list[str]:
    held = [rung for rung in rungs if any(rung.get(key) for key in keys)]
    return _table(title, [f"{rung.get('expiry', '')} {contract_label(rung)}".strip() for rung in held], held, keys)


def risk_table(summary: Summary, more: str) -> str:
    """From what `jaxfwd risk` or `jaxfwd value` writes as JSON, which has `more`."""
    figures = {key.replace("_", " ").capitalize(): amounts([summary[key]])[0] for key in _FIGURES if key in summary}
    figures |= {"Level": f"{100 * summary['level']:g}%"} if "level" in summary else {}
    figures |= {"Variance left": f"{summary['variance_left']:.1%}"} if "variance_left" in summary else {}
    lines = [f"{name:<20}{text:>20}" for name, text in (figures | {"Status": summary["status"]}).items()]
    lines += _rungs("Contract", summary.get("delta_ladder", ()), ("delta", "lots", "hedge_delta", "gamma"))
    lines += _rungs("Smile", summary.get("vega_ladder", ()), ("vega",))
    names = [each["instrument"] for each in summary.get("hedge", ())]
    lines += _table("Hedge", names, summary.get("hedge", ()), ("quantity", "lots"))
    parts = summary.get("subtotals", {})
    lines += _table(
        summary.get("by", ""), [*parts], [*parts.values()], ("value", "profit", "vega", "theta", "value_at_risk")
    )
    return "\n".join([*lines, "", f"-o FILE, or a pipe, gives all of it as JSON, with {more}.\n"])
