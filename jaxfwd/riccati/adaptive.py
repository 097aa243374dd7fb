"""The Diffrax solve of a Riccati problem, with the steps of `runge_kutta` and the choices of `control`."""

from collections.abc import Callable
from typing import ClassVar, TypeAlias

import diffrax
import equinox as eqx
from jaxtyping import Array, Int, PyTree

from jaxfwd.riccati.control import ControllerState, ErrorControl, Scalar, adapt_step_size, initial_step
from jaxfwd.riccati.problem import Problem
from jaxfwd.riccati.state import State
from jaxfwd.runtime.chunks import take

States: TypeAlias = PyTree

# From the states at one time to those at another, and the embedded error of `P` and `φ` in each lane.
Step = Callable[[Problem, States, Scalar, Scalar], tuple[States, State]]


def _shape_of_vector_field(time: Scalar, states: States, problem: Problem) -> States:
    """Diffrax checks this shape. The slopes themselves are taken within a `Step`."""
    return states


class _Dopri8(diffrax.AbstractAdaptiveSolver):
    advance: Step = eqx.field(static=True)

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.ODETerm) -> int:
        return 8

    def init(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: States, args: Problem) -> None:  # type: ignore[override]
        return None

    def func(self, terms: diffrax.ODETerm, t0: Scalar, y0: States, args: Problem) -> States:  # type: ignore[override]
        raise NotImplementedError("only whole steps are taken")

    def step(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: States, args: Problem, *_: None) -> tuple:  # type: ignore[override]
        y1, error = self.advance(args, y0, t0, t1)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class _Controller(diffrax.AbstractStepSizeController):
    control: ErrorControl

    def wrap(self, direction: Int[Array, ""]) -> "_Controller":  # type: ignore[override]
        return self

    def init(  # type: ignore[override]
        self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: States, dt0: None, args: Problem, *_: None
    ) -> tuple:
        return initial_step(self.control, args.contract.expiry)

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Scalar,
        t1: Scalar,
        y0: States,
        y1: States,
        args: Problem,
        error: State,
        order: int,
        before: ControllerState,
    ) -> tuple:
        keep_step, start, end, controller_state = adapt_step_size(self.control, t0, t1, error, before)
        result = diffrax.RESULTS.where(
            controller_state.failed, diffrax.RESULTS.max_steps_reached, diffrax.RESULTS.successful
        )
        return keep_step, start, end, False, controller_state, result


def integrate(step: Step, problem: Problem, control: ErrorControl, start: States) -> tuple[States, ControllerState]:
    # Nothing may raise, and the times must be concrete: either would compile a host callback in.
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_shape_of_vector_field),  # type: ignore[arg-type]
        _Dopri8(step),
        0.0,
        1.0,
        None,
        start,
        problem,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=_Controller(control),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    assert solution.controller_state is not None
    return take(solution.ys, 0), solution.controller_state
