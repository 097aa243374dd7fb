"""The state of the Riccati system, and the rows of one real array in which the integrator holds it.

The rows are the entries of `P` and then `φ`: all real parts, and then all imaginary ones.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.runtime.split_complex import SplitComplex

Rows = Float[Array, "rows lanes"]


class State(NamedTuple):
    psi: SplitComplex  # factors, factors, lanes
    phi: SplitComplex  # lanes


def row_blocks(half: State) -> list[Rows]:
    """The rows of the state whose `P` is that of `half` plus its transpose, in blocks to be laid end to end."""
    psi = jax.tree.map(lambda part: jax.lax.collapse(part, 0, 2), half.psi + half.psi.transposed())
    return [psi.re, half.phi.re[None], psi.im, half.phi.im[None]]


def packed(state: State) -> Rows:
    return jnp.concatenate(row_blocks(state._replace(psi=state.psi * 0.5)))


def split_states(entries: Float[Array, " entries"], rows: int, lanes: int) -> list[State]:
    """The states that lie end to end in `entries`, each of so many `rows`. Their matrices stay flat."""
    sizes = [(rows // 2 - 1) * lanes, lanes] * (2 * len(entries) // (rows * lanes))
    parts = iter(jax.lax.split(entries, sizes))
    return [State(SplitComplex(re, im), SplitComplex(phi_re, phi_im)) for re, phi_re, im, phi_im in zip(*[parts] * 4)]


def with_square_psi(flat: State) -> State:
    factors = math.isqrt(flat.psi.re.size // flat.phi.re.size)
    return flat._replace(psi=jax.tree.map(lambda part: part.reshape(factors, factors, -1), flat.psi))


def unpacked(rows: Rows) -> State:
    entries = len(rows) // 2 - 1
    return with_square_psi(
        State(SplitComplex(rows[:entries], rows[entries + 1 : -1]), SplitComplex(rows[entries], rows[-1]))
    )
