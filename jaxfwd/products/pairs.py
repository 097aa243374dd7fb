"""Where a model meets the two-dimensional inversion: one pair's transform, solved until it meets a target.

Nothing in the search has a derivative. Those are taken along the steps that it found, panel by panel.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.fourier import mellin
from jaxfwd.fourier.grid import Outline
from jaxfwd.fourier.marching import Attempt, Tile, march
from jaxfwd.fourier.mellin import Ruler, Series
from jaxfwd.fourier.plane import Plane
from jaxfwd.models.covariance import Diffusion
from jaxfwd.models.model import Model
from jaxfwd.models.survey import Survey, survey
from jaxfwd.riccati.problem import Contract, Dynamics, Frame, Problem
from jaxfwd.riccati.stepper import Control, Trail, solve
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.sums import contracted
from jaxfwd.runtime.tiles import fused, map_live, row_of


class Pair(NamedTuple):
    """The spread of the first leg of `contract` over the second. `target` is the error allowed in its options.

    It is `swapped` if its first leg is the options' second.
    """

    contract: Contract
    log_forwards: Float[Array, "*pairs 2"]
    target: Float[Array, "*pairs"]
    has_strikes: Bool[Array, "*pairs"]
    swapped: Bool[Array, "*pairs"]


class Setting(NamedTuple):
    """What all pairs share. The solver gives up after `steps`."""

    model: Model
    noise: Diffusion | None
    frame: Frame
    dynamics: Dynamics
    steps: Int[Array, ""]


class Outcome(NamedTuple):
    """The first of the `series` gives prices, and any others give derivatives. The spread is about `size`.

    A pair is `tired` if the solver ran out of steps.
    """

    ruler: Ruler
    series: Series
    size: Float[Array, "*pairs"]
    error: Float[Array, "*pairs"]
    tired: Bool[Array, "*pairs"]


# A panel's moments, and then rows of their derivatives.
Derive = Callable[[Setting, Pair, Attempt], Split]


def _plane(setting: Setting, pair: Pair) -> tuple[Plane, Float[Array, " factors"]]:
    """With the deviation that each coordinate of the frame reaches."""
    (expiry, legs), target = pair.contract, pair.target

    def along(direction: Array) -> Survey:
        return survey(
            setting.model, setting.noise, jax.tree.map(lambda part: contracted(direction, part), legs), expiry
        )

    rough = jax.vmap(along)(jnp.array([[1.0, 0.0], [0.0, 1.0], [1.0, -1.0]]))
    (first, second, gap), whole = rough.steady_variance, rough.variance[2]
    most = jnp.sqrt(first / (gap + target**2))
    shear = jnp.clip((first + gap - second) / 2 / (gap + target**2), -most, most)
    ratio = pair.log_forwards[0] - pair.log_forwards[1]
    size = -jnp.expm1(-jnp.maximum(ratio, 0) - jnp.sqrt(whole) - target)
    outline = Outline(jnp.ones_like(target), target, whole, gap, rough.slope[2])
    deviation, jumps = jnp.sqrt(jnp.minimum(rough.variance[0], 1)), jnp.array(bool(setting.model.covariance.streams))
    is_fixed = [stream.law == "fixed" for stream in setting.model.covariance.streams]
    rings = jnp.any(jnp.array(is_fixed, bool) & (legs.jumps[0] != legs.jumps[1]))
    return Plane(outline, shear, ratio, size, deviation, jumps, rings, pair.has_strikes), setting.frame.spread(
        rough.means[0]
    )


def outcome_of(setting: Setting, pair: Pair, derive: Derive | None, recorded: int) -> Outcome:
    fixed, own = jax.lax.stop_gradient((setting, pair))
    plane, spread = fused(_plane, fixed, own)

    def solve_tile(lanes: Split, importance: Array) -> Tile:
        problem = Problem(fixed.frame, fixed.dynamics, own.contract, lanes)
        exponent, error, failed, collapsed, trail = solve(problem, Control(importance, spread, fixed.steps), recorded)
        return Tile(exponent, jnp.where(failed, jnp.inf, error), (trail, failed & ~collapsed))

    found = march(
        solve_tile, plane, lambda panel: derive(setting, pair, panel) if derive else panel.moments.value[None]
    )
    series = fused(jax.vmap(mellin.series_of, in_axes=(None, 1)), found.ruler, found.found)
    return Outcome(found.ruler, series, plane.size, found.error, found.last.kept[1].any() & jnp.isinf(found.error))


def for_each_tile(function: Callable[[Problem, Trail], PyTree], setting: Setting, pair: Pair, panel: Attempt) -> PyTree:
    """`function` of each tile's problem, and of the steps that solved it."""

    def of_tile(tile: Array) -> PyTree:
        problem = Problem(setting.frame, setting.dynamics, pair.contract, panel.tensor.lanes(tile))
        return function(problem, row_of(panel.tiles.kept[0], tile))

    return map_live(of_tile, panel.tensor.in_use())
