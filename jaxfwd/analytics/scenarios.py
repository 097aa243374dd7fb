"""One book in many scenarios, each revalued in full."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxfwd.analytics.moved_forwards import as_it_stands, stated
from jaxfwd.analytics.reach import warn_of_reach, with_doubts
from jaxfwd.analytics.valuation import check_types, require_same_job
from jaxfwd.contracts.options import Options
from jaxfwd.errors import InputError
from jaxfwd.market import columns
from jaxfwd.market.curves import AbstractCurve
from jaxfwd.market.result import Result
from jaxfwd.models.bare import BareModel, is_admissible
from jaxfwd.models.calendar import dated
from jaxfwd.models.joint import AnyModel, Commodities, commodities_of
from jaxfwd.models.legs import commodity_books
from jaxfwd.pricing.accuracy import Accuracy, accuracy_of
from jaxfwd.pricing.position_risk import without_closed
from jaxfwd.pricing.pricers import by_product
from jaxfwd.pricing.scenarios import Blocks, MovedBook, Scenarios, stacked, whole
from jaxfwd.runtime.agreement import require_agreement
from jaxfwd.runtime.annotations import Matrix, Number
from jaxfwd.runtime.arrays import active_namespace, is_transforming
from jaxfwd.runtime.transfer import on_device


class Revaluation(NamedTuple):
    """The `value` of each group of positions in each scenario, with its `error`, and the worst statuses."""

    value: Float[np.ndarray, "scenarios groups"]
    error: Float[np.ndarray, "scenarios groups"]
    status: Int[np.ndarray, " options"]
    scenario_status: Int[np.ndarray, " scenarios"]


def _scaled(model: BareModel, scale: float) -> BareModel:
    model = model if scale == 1 else model.scaled(scale)
    if not (is_transforming() or all(map(is_admissible, model.members))):
        raise InputError("a scenario takes an upward jump so far that prices have no mean; give a smaller rise in vols")
    return model


def in_scenarios(
    commodities: Commodities, options: Options, scenarios: Scenarios, accuracy: Accuracy, scale: float = 1
) -> Blocks:
    """Of a book that is `dated`, with every loading and price jump multiplied by the `scale`."""
    for book in commodity_books(commodities, options):
        model = _scaled(book.bare(), scale)
        for own, pricer, part in by_product(book.options):
            with columns.among(places := book.rows[own]):
                moved = MovedBook(part, scenarios.of(places), book.shifts())
                for rows, found in pricer.in_scenarios(model, moved, accuracy):
                    yield places[rows], with_doubts(options, found, places[rows])


def revalued(
    commodities: Commodities,
    options: Options,
    scenarios: Scenarios,
    group: Int[np.ndarray, " options"],
    groups: int,
    accuracy: Accuracy,
    scale: float = 1,
) -> Revaluation:
    """It keeps only the totals, so its memory does not grow with the book times the scenarios."""
    require_agreement(scenarios.prices)
    value, error = np.zeros((2, scenarios.size, groups))
    status, worst = np.zeros(len(options), np.int32), np.zeros(scenarios.size, np.int32)
    quantity = np.asarray(options.quantity, float)
    for rows, found in in_scenarios(commodities, options, scenarios, accuracy, scale):
        found = without_closed(found, quantity[rows])
        status[rows], worst = found.status.max(axis=0), np.maximum(worst, found.status.max(axis=1))
        for number in np.unique(group[rows]):
            own = np.s_[:] if groups == 1 else group[rows] == number
            value[:, number] += np.einsum("so,o->s", found.value[:, own], quantity[rows][own])
            error[:, number] += np.einsum("so,o->s", found.error[:, own], abs(quantity[rows][own]))
    return Revaluation(value, error, status, worst)


def _each_price(model: AnyModel, options: Options, scenarios: Scenarios, tolerance: Number | None) -> Result:
    require_same_job(model, options, scenarios.prices, tolerance)
    warn_of_reach(commodities := commodities_of(model), options)
    blocks = in_scenarios(commodities, dated(commodities, options), scenarios, accuracy_of(tolerance))
    if not is_transforming():
        return whole(blocks, scenarios.size, len(options))
    places, parts = zip(*blocks)
    order = np.argsort(np.concatenate(places))
    return jax.tree.map(lambda *each: active_namespace().concatenate(each, axis=1)[:, order], *parts)


def price_scenarios(
    models: AnyModel | Sequence[AnyModel],
    options: Options,
    *,
    forwards: Matrix | Sequence[Number | AbstractCurve | Mapping[str, AbstractCurve]] | None = None,
    tolerance: Number | None = None,
) -> Result:
    """One book under many models, many curves, or both.

    Calls, puts and digitals under one model share their Riccati solves. Several models and several forwards are
    taken in pairs.

    Args:
        models: One model, or one for each scenario.
        options: The book.
        forwards: For each scenario a curve, or a forward for each option, which leaves `forward2`. By default the
            book's own.
        tolerance: As for `price`.

    Returns:
        Arrays of shape scenarios × options.

    Examples:
        >>> model = jaxfwd.heston(v0=0.04, kappa=4.0, theta=0.25, sigma=1.0, rho=-0.5)
        >>> options = jaxfwd.Options(expiry=1.0, forward=100.0, strike=100.0)
        >>> print(jaxfwd.price_scenarios(model, options, forwards=[90.0, 100.0, 110.0]).value[:, 0].round(1))
        [11.1 16.8 23.5]
    """
    listed = [models] if isinstance(models, AnyModel) else list(models)
    for model in listed:
        check_types(model, options)
    forwards = forwards if forwards is None or hasattr(forwards, "shape") else list(forwards)  # type: ignore[assignment]
    if not (listed and len(options) and (forwards is None or len(forwards))):
        raise InputError("price_scenarios needs at least one scenario and one option")
    scenarios = as_it_stands(options) if forwards is None else stated(options, forwards)
    if 1 not in (len(listed), scenarios.size) and len(listed) != scenarios.size:
        raise InputError(f"there are {len(listed)} models but {scenarios.size} forwards; give one of either, or pairs")
    own = [
        scenarios.only(np.s_[at : at + 1]) if len(listed) == scenarios.size else scenarios for at in range(len(listed))
    ]
    return on_device(stacked([_each_price(model, options, some, tolerance) for model, some in zip(listed, own)]))
