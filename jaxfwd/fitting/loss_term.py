"""What a term of the loss provides, and what it is given."""

import abc
from collections.abc import Iterable
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfwd.errors import InputError
from jaxfwd.fitting.probes import Probes
from jaxfwd.fitting.statistics import CurveStatistics
from jaxfwd.fitting.timing import VarianceTiming
from jaxfwd.models.model import Model

Residuals = Float[Array | np.ndarray, "*residuals"]
READS = ("model", "statistics", "timing")


class Ceilings(NamedTuple):
    """Each spread ratio stays under a `multiple` of its target, with these `weights`, unless it `is_quoted`."""

    multiple: Float[Array | np.ndarray, " pairs"]
    weights: Float[Array | np.ndarray, "2 pairs"]
    is_quoted: Bool[Array | np.ndarray, " pairs"]


class Prior(NamedTuple):
    """What the built-in terms keep a fit near, and with what weights. A weight of zero turns a term off.

    `strength` is the `regularisation`. The marks are kept near those of `centre`, with a weight for each date and
    for each step between two. So is the clock, with `rate_weights` on the logarithms of its rates.
    """

    centre: Model
    strength: Float[Array | np.ndarray, ""]
    mark_weights: Float[Array | np.ndarray, " dates"]
    step_weights: Float[Array | np.ndarray, " steps"]
    rate_weights: Float[Array | np.ndarray, "terms rates"]
    timing_weight: Float[Array | np.ndarray, ""]
    probes: Probes
    ratios: Float[Array | np.ndarray, "2 pairs"]
    ratio_weights: Float[Array | np.ndarray, "2 pairs"]
    ratio_step_weights: Float[Array | np.ndarray, "2 steps"]
    ceilings: Ceilings


class Trial(NamedTuple):
    """One point of the search, as a term of the loss sees it. A field that the term does not `read` is `None`.

    Attributes:
        prior: The fit's targets and weights. `prior.centre` is the starting model, with marks and rates of 1 in a
            full fit, and `prior.strength` is the `regularisation`.
        model: The model that is tried. Its marks and clock are padded with dates that no delivery reaches.
        move: How far each free parameter of its dynamics is from the start, in the search's coordinates.
        statistics: The mean correlations and spread ratios of the months from the front to the last quote.
        timing: When each of those months' variance arrives, from the prices of options at the money.
    """

    prior: Prior
    model: Model = None  # type: ignore[assignment]
    move: Float[Array, " parameters"] = None  # type: ignore[assignment]
    statistics: CurveStatistics = None  # type: ignore[assignment]
    timing: VarianceTiming = None  # type: ignore[assignment]


class AbstractLossTerm(eqx.Module):
    """A term of the calibration's loss, which adds half the sum of its squared `residuals`.

    Pass instances to `calibrate(loss_terms=...)`. Their array fields are traced, so a new value compiles nothing.
    Any other field, and any date or number of years, needs `eqx.field(static=True)`.

    Attributes:
        reads: What its `Trial` holds besides the prior: the `"model"` and its move, which is the default, the
            curve's `"statistics"`, or its `"timing"`. The last two are worked out once for all terms.

    Examples:
        >>> class SlowReversion(jaxfwd.AbstractLossTerm):
        ...     def residuals(self, trial):
        ...         return 0.5 * (trial.model.covariance.linear_drift.trace() + 1.0)
        >>> SlowReversion.reads
        'model'
    """

    reads: ClassVar[Literal["model", "statistics", "timing"]] = "model"

    @abc.abstractmethod
    def residuals(self, trial: Trial) -> Residuals:
        """What the fit should bring to zero, written in `jax.numpy`.

        Args:
            trial: The point of the search.

        Returns:
            An array of any fixed shape. A residual of 1 weighs like an error of one volatility point on every quote.
        """


def checked_terms(terms: Iterable[AbstractLossTerm]) -> tuple[AbstractLossTerm, ...]:
    found = (terms,) if isinstance(terms, AbstractLossTerm) else tuple(terms)
    for term in found:
        name = type(term).__name__
        if not isinstance(term, AbstractLossTerm):
            raise InputError(f"loss_terms must hold instances of jaxfwd.AbstractLossTerm, not {term!r}")
        if term.reads not in READS:
            raise InputError(f"{name}.reads is {term.reads!r}; choose from {', '.join(READS)}")
        if not all(map(eqx.is_array_like, jax.tree.leaves(term))):
            raise InputError(f"each field of {name} must hold numbers, or be declared with eqx.field(static=True)")
    return found
