"""The derivatives of an early-exercise premium, by differences. They need no program but those of its price."""

import numpy as np

from jaxfwd.models.bare import BareModel
from jaxfwd.pricing.derivatives import ModelDerivatives, Slopes
from jaxfwd.pricing.exercise.blocks import Column, Move
from jaxfwd.pricing.exercise.premium import Exercisable, premium_of
from jaxfwd.runtime.arrays import active_namespace, working_dtype

# A lattice has small kinks in the volatility, which a second difference must step over.
_SCALE_STEP = 0.04


def _step() -> float:
    """The relative step of a first difference."""
    return 1e-5 if working_dtype() == np.float64 else 3e-2


def _years(book: Exercisable) -> Column:
    return book.schedule.expiry[book.schedule.slice_of[book.rows]].astype(working_dtype())


def _forward_step(book: Exercisable) -> Column:
    """Large enough for a second difference, and small beside a deviation."""
    years = np.clip(_years(book), 1e-3, 1)
    return book.terms.forward * (np.sqrt(years) * (3e-4 if working_dtype() == np.float64 else 2e-2)).astype(
        working_dtype()
    )


def partial_slopes(model: BareModel, book: Exercisable) -> tuple[Column, Column]:
    """To the forward, and to the European price."""
    xp, (forward, strike, is_call, european) = active_namespace(), book.terms
    sign, step = xp.where(is_call, 1, -1), _forward_step(book)
    # The European price moves with its intrinsic value, so that a small time value stays positive.
    in_the_money = sign * (sign * (forward - strike) > 0)
    change = _step() * xp.maximum(european - in_the_money * (forward - strike), _step() * forward)
    moved = book.moved([step, -step, 0, 0], [in_the_money * step, -in_the_money * step, change, -change])
    up, down, dearer, cheaper = xp.split(premium_of(model, moved).value, 4)
    to_value = (dearer - cheaper) / (2 * change)
    return (up - down) / (2 * step) - in_the_money * to_value, to_value


def slopes_of_premium(model: BareModel, book: Exercisable, european: Slopes) -> Slopes:
    """With each move, the European price moves as its own undiscounted slopes say."""
    xp, step, small, to_model = active_namespace(), _forward_step(book), _step(), european.to_model

    def across_forwards(scale: float) -> list[Column]:
        level, slope = 0 * step, european.forward
        if scale and to_model:
            level = scale * (to_model.scale + scale / 2 * to_model.scale_scale)
            slope = slope + scale * to_model.forward_scale
        moves = [0 * step, step, -step]
        changes = [level + move * (slope + move / 2 * european.forward_forward) for move in moves]
        still, up, down = xp.split(premium_of(model, book.moved(moves, changes), Move(scale=scale)).value, 3)
        return [still, (up - down) / (2 * step), (up - 2 * still + down) / step**2]

    still, delta, gamma = across_forwards(0)
    dearer = premium_of(model, book._replace(carry=book.carry * (1 + small) + 1e-11)).value
    slopes = Slopes(delta, gamma, 0 * delta, (dearer - still) / (book.carry * small + 1e-11))
    if to_model is None:
        return slopes

    def along(move: Move, slope: Column) -> Column:
        return (premium_of(model, book.moved([0], [small * slope]), move).value - still) / small

    years = _years(book)
    (wider, wider_delta, _), (narrower, narrower_delta, _) = across_forwards(_SCALE_STEP), across_forwards(-_SCALE_STEP)
    return slopes._replace(
        to_model=ModelDerivatives(
            scale=along(Move(scale=small), to_model.scale),
            scale_scale=(wider - 2 * still + narrower) / _SCALE_STEP**2,
            forward_scale=(wider_delta - narrower_delta) / (2 * _SCALE_STEP),
            expiry=along(Move(time=small), years * to_model.expiry) / years,
            by_leverage=along(Move(leverage=small), to_model.by_leverage),
        )
    )
