"""A book and its curve from one day to a later one."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfwd.contracts.baskets import baskets_in, contract_prices
from jaxfwd.contracts.forwards import seen_from
from jaxfwd.contracts.options import Options, changed
from jaxfwd.contracts.underlyings import FUTURE
from jaxfwd.market.curves import FuturesCurve
from jaxfwd.market.dates import DAYS_A_YEAR, ONE_DAY, SAME_DAY
from jaxfwd.runtime.arrays import with_static


def has_settled(options: Options) -> Bool[np.ndarray, " options"]:
    """An option that expires today has its payoff, which no later price moves."""
    return (options.expiry <= SAME_DAY) & ~options.terms.is_on(FUTURE)


def days_lived(options: Options, days: int) -> Int[np.ndarray, " options"]:
    """Of so many, those up to each option's expiry."""
    return np.ceil((options.expiry - SAME_DAY) * DAYS_A_YEAR).astype(int).clip(0, days)


def fixed_averages(options: Options, days: int) -> Float[np.ndarray, " options"] | None:
    """With the fixings of those days made at today's prices."""
    if options.fixed_average is None:
        return None
    found, lived = np.array(options.fixed_average), days_lived(options, days)
    for basket in baskets_in(options):
        fixings, rows = basket.fixings, basket.rows
        made = fixings.shares()[fixings.times < lived[rows[0]] / DAYS_A_YEAR - SAME_DAY].sum(axis=0)
        if made.any():
            total = fixings.fixed_share * found[rows] + contract_prices(options, basket) @ made
            found[rows] = total / (fixings.fixed_share + made.sum())
    return found


def _later_by(options: Options, days: int) -> Options:
    """At the same forwards and interest rates. An expiry within the last of those days becomes today."""
    terms, years, paid = options.terms, days / DAYS_A_YEAR, options.payment

    def later(times: np.ndarray, is_kept_alive: bool = False) -> np.ndarray:
        # Rounding must not put any of today's dates into the past.
        found = np.where(abs(times - years) < SAME_DAY, 0, times - years)
        return np.where(is_kept_alive & (times >= options.expiry.clip(0)), found.clip(0), found)

    legs = tuple(
        leg._replace(first=later(leg.first, not at), last=later(leg.last, not at), last_trade=later(leg.last_trade))
        for at, leg in enumerate(terms.legs)
    )
    expiry, today = later(options.expiry, True), terms.today + days * ONE_DAY
    terms = terms.replace(
        today=today, legs=legs, start=later(terms.underlying.start), expiry=expiry, delay=later(paid, True) - expiry
    )
    discount = np.asarray(options.discount) ** (np.maximum(paid - years, 0) / np.where(paid > 0, paid, 1))
    return with_static(changed(options, terms, discount=discount), curve=seen_from(options.curve, today))


def rolled(
    options: Options,
    days: int,
    fixed_average: Float[np.ndarray, " options"] | None,
    wanted: Bool[np.ndarray, " options"],
) -> Iterator[tuple[Int[np.ndarray, " rows"], Options]]:
    """Some `wanted` rows, and their book. One that expires on the way stops there, and so is worth its payoff."""
    lived = days_lived(options, days)
    for own in np.unique(lived[wanted]).tolist():
        rows = np.flatnonzero(wanted & (lived == own))
        part = _later_by(options[rows], own)
        yield rows, part if part.fixed_average is None else changed(part, fixed_average=fixed_average[rows])  # type: ignore[index]


def fixes_unseen(options: Options, days: int) -> Bool[np.ndarray, " options"]:
    """Whether each has a fixing after today and before the last of those days."""
    found = np.zeros(len(options), bool)
    for fixings, rows, _ in baskets_in(options):
        found[rows] = fixings.is_staggered and (abs(fixings.times * DAYS_A_YEAR - days / 2) < days / 2 - 0.5).any()
    return found


def with_lost_contracts(old: FuturesCurve, new: FuturesCurve, factor: float = 1.0) -> FuturesCurve:
    """The `new` curve, and each contract that only the `old` has. That moves as its neighbours do, times `factor`."""
    has_months = bool(old.month and new.month)
    keys = [
        each.month
        if has_months
        else [*map(tuple, np.rint(DAYS_A_YEAR * np.array([each.delivery, each.delivery_end]).T))]
        for each in (old, new)
    ]
    prices, first, price = dict(zip(keys[1], np.asarray(new.price))), np.array(old.delivery), np.asarray(old.price)
    if not (is_lost := np.array([key not in prices for key in keys[0]])).any() or is_lost.all():
        return new
    kept = [at for at in np.argsort(first) if not is_lost[at]]
    guess = price + np.interp(first, first[kept], [prices[keys[0][at]] - price[at] for at in kept])
    pairs = (new.delivery, first), (new.price, factor * guess), (new.delivery_end, old.delivery_end)
    months = np.append(new.month, np.array(old.month)[is_lost]) if has_months else None
    whole = FuturesCurve(*(np.append(own, np.array(lost)[is_lost]) for own, lost in pairs), new.valuation_date, months)  # type: ignore[call-arg, arg-type, misc]
    return whole.of(new.commodity)
