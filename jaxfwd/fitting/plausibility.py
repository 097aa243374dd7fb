"""Whether a fitted model can be trusted away from its quotes."""

import numpy as np

from jaxfwd.fitting.probes import Months
from jaxfwd.fitting.statistics import CurveStatistics
from jaxfwd.fitting.timing import VarianceTiming
from jaxfwd.market.dates import date_after

MIN_CORRELATION, MIN_ADJACENT, EARLY_RANGE, MAX_STEP = 0.3, 0.5, (0.35, 1.15), 1.7
THETA_RANGE, MAX_YEAR_RATIO = (0.1, 2.5), 1.4


def _name(months: Months, index: int) -> str:
    middle = (months.first[index] + months.last[index]) / 2
    if np.isnat(months.today):
        return f"delivery in {middle:.1f} years"
    return f"delivery in {date_after(months.today, middle).item():%b %Y}"


def _correlation_warnings(statistics: CurveStatistics, timing: VarianceTiming, months: Months) -> list[str]:
    """Ways in which months fail to move as one commodity's do."""
    found = []
    if (least := statistics.correlation.min()) < MIN_CORRELATION:
        first, second = sorted(divmod(int(statistics.correlation.argmin()), len(statistics.correlation)))
        found.append(
            f"The forwards for {_name(months, first)} and {_name(months, second)} have a correlation of {least:.2f}, "
            f"below the limit of {MIN_CORRELATION}."
        )
    if (least := statistics.adjacent.min()) < MIN_ADJACENT:
        found.append(
            f"The forward for {_name(months, int(statistics.adjacent.argmin()))} and the next month's have a "
            f"correlation of {least:.2f}, below the limit of {MIN_ADJACENT}."
        )
    if (steps := np.maximum(timing.step, 1 / timing.step)).max() > MAX_STEP:
        found.append(
            f"The volatilities for {_name(months, int(steps.argmax()))} and the next month, which are not quoted "
            f"apart, differ by a factor of {steps.max():.2f}, past the limit of {MAX_STEP}."
        )
    return found


def _timing_warnings(timing: VarianceTiming, months: Months, most: float) -> list[str]:
    """Months whose variance comes too early or too late."""
    extremes = dict.fromkeys((int(timing.early.argmin()), int(timing.early.argmax())))
    return [
        f"Over the next three months the volatility for {_name(months, index)} is {timing.early[index]:.2f} times "
        f"that up to delivery, outside the limits of {EARLY_RANGE[0]} and {EARLY_RANGE[1]}."
        for index in extremes
        if not EARLY_RANGE[0] <= timing.early[index] <= most
    ]


def _theta_warnings(timing: VarianceTiming, months: Months) -> list[str]:
    return [
        f"At the money, the theta for {_name(months, index)} is {timing.theta[index]:.2f} times Black's, outside the "
        f"limits of {THETA_RANGE[0]} and {THETA_RANGE[1]}."
        for index in dict.fromkeys((int(timing.theta.argmin()), int(timing.theta.argmax())))
        if not THETA_RANGE[0] <= timing.theta[index] <= THETA_RANGE[1]
    ]


def _year_warnings(timing: VarianceTiming, months: Months) -> list[str]:
    """An unquoted month that is unlike the same month of the years before and after."""
    vols = np.asarray(timing.vol)[: len(months.first)]
    if len(vols) <= 24:
        return []
    lower, higher = np.sort([vols[:-24], vols[24:]], axis=0)
    ratios = np.where(months.quoted[12:-12], 1, np.maximum(vols[12:-12] / higher, lower / vols[12:-12]))
    if not ratios[index := int(ratios.argmax())] > MAX_YEAR_RATIO:
        return []
    return [
        f"The volatility for {_name(months, index + 12)}, which is not quoted on its own, is {vols[index + 12]:.0%}, "
        f"but {vols[index]:.0%} a year before and {vols[index + 24]:.0%} a year after. The limit is a factor of "
        f"{MAX_YEAR_RATIO}."
    ]


def implausibility_warnings(
    statistics: CurveStatistics, timing: VarianceTiming, months: Months, constrains_timing: bool
) -> tuple[str, ...]:
    """A sentence for each limit that is passed.

    If the fit did not hold the timing, a falling term structure of quotes may itself call for early variance.
    """
    most = EARLY_RANGE[1] if constrains_timing else np.inf
    return (
        *_correlation_warnings(statistics, timing, months),
        *_timing_warnings(timing, months, most),
        *(_theta_warnings(timing, months) if constrains_timing else ()),
        *_year_warnings(timing, months),
    )
