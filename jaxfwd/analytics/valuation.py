"""`price`: the value of every option in a book."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from jaxtyping import PyTree

from jaxfwd.analytics.reach import warn_of_reach, with_doubts_and_widths
from jaxfwd.contracts.options import Options, leg_weights, names_of
from jaxfwd.contracts.positions import require_sizes
from jaxfwd.contracts.shift import shifted
from jaxfwd.errors import InputError
from jaxfwd.market.result import Result, Status
from jaxfwd.models.bare import BareModel, bare
from jaxfwd.models.calendar import dated
from jaxfwd.models.joint import AnyModel, Commodities, commodities_of
from jaxfwd.models.legs import commodity_books
from jaxfwd.models.model import Model
from jaxfwd.pricing.accuracy import Budget, accuracy_of
from jaxfwd.pricing.packing import in_book_order
from jaxfwd.pricing.pricer import NO_DAMPING, AbstractPricer
from jaxfwd.pricing.pricers import by_product
from jaxfwd.runtime.agreement import require_agreement, spans_processes
from jaxfwd.runtime.annotations import Number
from jaxfwd.runtime.arrays import is_transforming, with_static
from jaxfwd.runtime.transfer import on_device
from jaxfwd.simulation.engine import DEFAULT_PATHS, sampling_of

Method = Literal["fourier", "mc"]


def check_types(model: AnyModel, options: Options) -> None:
    if not isinstance(model, AnyModel):
        raise InputError(f"model must be a jaxfwd.Model, such as load_model returns, not {type(model).__name__}")
    if not isinstance(options, Options):
        kind = type(options).__name__
        raise InputError(f"options must be jaxfwd.Options, not {kind}; Options.from_frame converts a DataFrame")


def require_same_job(model: AnyModel, options: Options, *settings: object) -> None:
    if spans_processes():
        check_types(model, options)
        dates = (options.expiry, options.valuation_date, options.contracts, options.is_american, options.product)
        dates += (names_of(options), names_of(options, 1), leg_weights(options))  # type: ignore[assignment]
        require_agreement(model, model.drift, options, options.terms.payoff.product.values, dates, settings)


def held_book(model: AnyModel, options: Options, name: str, *settings: object) -> tuple[Commodities, Options]:
    """A book whose positions the function of this `name` adds up, checked and `dated`."""
    check_types(model, options)
    if is_transforming():
        raise InputError(f"{name} returns plain numbers; inside a JAX transformation, take jax.grad of price instead")
    if not len(options):
        raise InputError("the book has no options")
    require_same_job(model, options, *settings)
    require_sizes(options.terms, np.asarray(options.quantity))
    return (commodities := commodities_of(model)), dated(commodities, options)


def by_commodity(
    commodities: Commodities, options: Options, function: Callable[[BareModel, Options], PyTree]
) -> PyTree:
    """`function` of each commodity's model and options, in the order of the `dated` book."""
    parts = []
    for book in commodity_books(commodities, options):
        with book.located():
            parts.append((book.rows, function(*book.in_model_terms())))
    return in_book_order(parts)


def in_model_terms(model: Model, options: Options) -> tuple[BareModel, Options]:
    """For what takes one commodity alone."""
    if (commodities := commodities_of(model)).are_named:
        raise InputError(f"this takes a model of one commodity, such as model.of({next(iter(commodities.models))!r})")
    return bare(model), shifted(dated(commodities, options), model.shift)


def price(
    model: AnyModel,
    options: Options,
    *,
    tolerance: Number | None = None,
    method: Method = "fourier",
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
    steps_per_year: float | None = None,
    damping: float | None = None,
    budget: Budget | None = None,
) -> Result:
    """Discounted prices, each with an estimated error and a status.

    It works under `jit`, `grad` and `vmap`, except where it simulates.

    Args:
        model: The model.
        options: The book.
        tolerance: The error allowed, as a share of the forward, or of a digital's payout. By default 1e-8, or 2e-5
            in float32; but 1e-6 for spreads, and 3e-4 for averages, swaps and swaptions.
        method: `"mc"` simulates, and `error` is then the standard error. An American option gets two bounds.
        paths: How many paths a simulation takes.
        seed: That of its random numbers, from 0 to 2³² − 1.
        steps_per_year: Overrides its time step.
        damping: Integrate on the paper's contour `Re z = damping`, above 1 for calls and below 0 for puts.
        budget: The limits on a solve inside a JAX transformation. A plain call raises them as it needs to.

    Returns:
        One entry for each option, in the currency of its forward and for one unit.

    Examples:
        >>> model = jaxfwd.heston(v0=0.04, kappa=4.0, theta=0.25, sigma=1.0, rho=-0.5)
        >>> result = jaxfwd.price(model, jaxfwd.Options(expiry=1.0, forward=100.0, strike=100.0))
        >>> f"{result.value[0]:.3f} {result.reasons[0]}"
        '16.845 ok'
    """
    require_same_job(model, options, tolerance, method, paths, seed, steps_per_year, damping)
    check_types(model, options)
    warn_of_reach(commodities := commodities_of(model), options)
    if method not in ("fourier", "mc"):
        raise InputError(f'method must be "fourier" or "mc", not {method!r}')
    if method == "mc" and damping is not None:
        raise InputError(NO_DAMPING)
    accuracy = accuracy_of(tolerance, budget, sampling_of(paths, seed, steps_per_year))
    if not len(options):
        return on_device(Result(np.zeros(0), np.zeros(0), np.zeros(0, np.int32)))

    def priced(pricer: AbstractPricer, model: BareModel, part: Options) -> Result:
        if damping is not None:
            return pricer.price_on_contour(model, part, accuracy, damping)
        if method == "fourier":
            return pricer.price(model, part, accuracy)
        found = pricer.simulate(model, part, accuracy)
        if found.upper_bound is not None or not options.is_american.any():
            return found
        is_unbounded = np.asarray(found.status) == Status.EARLY_EXERCISE_NOT_PRICED
        return with_static(found, upper_bound=np.where(is_unbounded, np.nan, found.value))

    def of_commodity(model: BareModel, options: Options) -> Result:
        return in_book_order([(rows, priced(pricer, model, part)) for rows, pricer, part in by_product(options)])

    options = dated(commodities, options)
    return on_device(with_doubts_and_widths(options, by_commodity(commodities, options, of_commodity)))
