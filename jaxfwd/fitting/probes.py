"""The unquoted options by which a fit's dynamics are held and judged."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfwd.market.dates import DAYS_A_YEAR, calendar_month, date_after, day_numbers
from jaxfwd.market.schedule import Delivery, Schedule, distinct_rows
from jaxfwd.runtime.arrays import namespace

MONTH = 1 / 12
EARLY = 0.25
# An option expires about this long before its contract delivers.
EXPIRY_LAG = 4 / DAYS_A_YEAR
GAPS = (1, 2, 3, 6, 12)
_MIN_YEARS_TO_DELIVERY, _MIN_REACH = 1.5 / DAYS_A_YEAR, 1.25
# Arrays are padded to a multiple of this many months, so that tomorrow's quotes compile nothing.
_PADDED_TO, _MAX_MONTHS = 48, 96
_SAMPLED_DAYS = 6


class Months(NamedTuple):
    """A contract for each month of the quoted curve, in years from `today`. Some are `quoted` on their own."""

    today: np.datetime64
    first: Float[np.ndarray, " months"]
    last: Float[np.ndarray, " months"]
    quoted: Bool[np.ndarray, " months"]


class Pairs(NamedTuple):
    """Spreads of two contracts of `length` months each, which start in month `near` and `gap` months later."""

    near: Int[np.ndarray, " pairs"]
    gap: Int[np.ndarray, " pairs"]
    length: Int[np.ndarray, " pairs"]


class Probes(NamedTuple):
    """The months as the loss sees them, padded with some that are not `active`."""

    delivers: Float[np.ndarray, " months"]
    active: Bool[np.ndarray, " months"]
    steps_unquoted: Bool[np.ndarray, " months"]
    is_ordinary_day: Bool[np.ndarray, ""]


class Legs(NamedTuple):
    """Some `contracts`, each up to an `expiry`. They are the `near` and `far` legs of each month with the next and then
    of the `Pairs`, and each month up to `EARLY`."""

    expiry: Float[np.ndarray, " legs"]
    contracts: Delivery
    near: Int[np.ndarray, " spreads"]
    far: Int[np.ndarray, " spreads"]
    early: Int[np.ndarray, " months"]


def is_one_month(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Or less."""
    return last - first < 1.5 * MONTH


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """At `most` so many, evenly spread from the first to the last."""
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(int)]


def last_expiry(delivery: Float[Array | np.ndarray, " months"]) -> Float[Array | np.ndarray, " months"]:
    """When a month's own option expires. In its last days that is halfway to delivery."""
    return namespace(delivery).maximum(delivery - EXPIRY_LAG, delivery / 2)


def _monthly_grid(anchors: np.ndarray) -> np.ndarray:
    """About a month apart, through as many of the increasing `anchors` as that allows."""
    grid = [anchors[0] - 12 * min(np.ceil(anchors[0]), _MAX_MONTHS) * MONTH]
    for anchor in [*anchors, anchors[-1] + _MIN_REACH]:
        if months := min(round((anchor - grid[-1]) / MONTH), 12 * _MAX_MONTHS):
            grid.extend(np.linspace(grid[-1], anchor, months + 1)[1:])
    return np.array(grid)


def months_of(schedule: Schedule) -> Months:
    """From the front to the last quoted delivery, and for over a year at the least."""
    first, last = schedule.first, schedule.last
    single, half = is_one_month(first, last), (MONTH / 2 if (last > first).any() else 0)
    middles = (first + last)[single] / 2
    anchors = np.unique(np.concatenate([middles, first[~single] + half, last[~single] - half]))
    grid = _monthly_grid(anchors)
    grid = grid[(grid - half > _MIN_YEARS_TO_DELIVERY) & (grid < max(anchors[-1], _MIN_REACH) + MONTH / 2)][
        :_MAX_MONTHS
    ]
    quoted = (np.abs(grid[:, None] - middles) < MONTH / 4).any(axis=1)
    return Months(schedule.today[0], grid - half, grid + half, quoted)


def month_pairs(months: Months) -> Pairs:
    near, gap = (part.ravel() for part in np.meshgrid(np.arange(len(months.first)), GAPS))
    inside = near + gap < len(months.first)
    return Pairs(near[inside], gap[inside], np.ones(inside.sum(), int))


def padded_sizes(months: Months) -> tuple[int, int]:
    """How many months and pairs the probes hold."""
    padded_size = _PADDED_TO * -(-len(months.first) // _PADDED_TO)
    return padded_size, padded_size * len(GAPS)


def _delivery(months: Months, expiry: np.ndarray, near: np.ndarray, length: np.ndarray) -> Delivery:
    first, last = months.first[near], months.last[near + length - 1]
    days = _SAMPLED_DAYS if (months.last > months.first).any() else 1
    spacing = (last - first) / days
    sampled = first[..., None] + spacing[..., None] * (np.arange(days) + 0.5)
    in_year = (
        np.zeros(sampled.shape, int) if np.isnat(months.today) else calendar_month(date_after(months.today, sampled))
    )
    lag, today = np.maximum(sampled[..., 0] - expiry, 0), np.full(first.shape, day_numbers(months.today))
    return Delivery(lag, spacing, np.full(first.shape, days), in_year, today + sampled[..., 0] * DAYS_A_YEAR, today)


def legs_of(months: Months, pairs: Pairs) -> Legs:
    own = np.arange(len(months.first))
    near, far = np.append(own, pairs.near), np.append(np.minimum(own + 1, own[-1]), pairs.near + pairs.gap)
    length, ends = np.append(np.ones_like(own), pairs.length), last_expiry(months.first[near])
    expiry = np.concatenate([ends, ends, np.full(len(own), EARLY)])
    starts, lengths = np.concatenate([near, far, own]), np.concatenate([length, length, np.ones_like(own)])
    members, number = distinct_rows(expiry, starts, lengths)
    contracts = _delivery(months, expiry[members], starts[members], lengths[members])
    return Legs(expiry[members], contracts, *np.split(number, [len(near), 2 * len(near)]))


def probes_of(months: Months, is_ordinary_day: bool) -> Probes:
    count, places = len(months.first), np.arange(padded_sizes(months)[0])
    own, following = np.minimum(places, count - 1), np.minimum(places + 1, count - 1)
    is_unquoted = ~(months.quoted[own] & months.quoted[following]) & (own < following) & (months.first[own] > 2 * EARLY)
    return Probes(months.first[own], places < count, is_unquoted, np.asarray(is_ordinary_day))
