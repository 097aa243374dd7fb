"""`log Γ(2 + ix)` for real `x`, as Stirling's leading terms and a polynomial. It needs no complex logarithm."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.sums import computed_once, polynomial

# This degree leaves about this error, which no refinement can remove.
_DEGREE, ERROR = 17, 1e-12


@functools.cache
def _remainder() -> tuple[list[float], list[float]]:
    """Its real part, and its imaginary part over `q`, in powers of `2q² − 1` for `q = x / (2 + |2 + ix|)`."""
    argument = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    q = np.sqrt((1 + argument) / 2)
    x = 4 * q / (1 - q * q)
    radius = np.hypot(2, x)
    rest = scipy.special.loggamma(2 + 1j * x) - ((1.5 + 1j * x) * np.log(radius) - np.pi / 2 * radius - 1j * x)
    even, odd = (np.polynomial.polynomial.polyfit(argument, part, _DEGREE) for part in (rest.real, rest.imag / q))
    return even.tolist(), odd.tolist()


def log_gamma(x: Float[Array, "*shape"]) -> SplitComplex:
    radius = jnp.sqrt(4 + x * x)
    q, logarithm = x / (2 + radius), computed_once(jnp.log(radius))
    even, odd = (polynomial(coefficients, 2 * q * q - 1) for coefficients in _remainder())
    return SplitComplex(1.5 * logarithm - np.pi / 2 * radius + even, x * (logarithm - 1) + q * odd)
