"""A slow pricer in NumPy and SciPy that shares no code with jaxfwd. It reads models as plain dictionaries.

It solves the full complex matrix equations at every quadrature node short of the far tail, with no control variate.
"""

import itertools

import numpy as np
from numpy.polynomial import Chebyshev, laguerre, legendre
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.special import loggamma

_X, _W = legendre.leggauss(48)


def loadings(spec, x):
    """ℓ at each of the times to delivery `x`, as (len(x), N)."""
    spec, x = spec["loadings"], np.atleast_1d(x)
    if spec["kind"] == "exponential":
        return np.array(spec["level"]) + np.array(spec["amplitude"]) * np.exp(-np.outer(x, spec["decay"]))
    weights = np.array(spec["weights"])
    s = np.outer(x, (_X + 1) / 2)
    damped = laguerre.lagvander(s, weights.shape[1] - 1) * np.exp(-(spec["alpha"] + 1) * s / 2)[..., None]
    integrals = np.einsum("xgk,g->xk", damped, _W) * x[:, None] / 2
    return np.column_stack([np.ones(len(x)), integrals[:, :-1]]) @ weights.T


def log_transform(spec, z, expiry, lags, u2=None, months=None, accuracy=1e-13):
    """`z` is (legs, nodes), and `lags` lists each leg's delivery days as years after expiry."""
    c, z = spec["covariance"], np.ascontiguousarray(z, dtype=complex)
    drift, size, count = np.array(c["linear_drift"]), len(c["initial"]), z.shape[1]
    inflow, lags = np.array(c.get("constant_drift", np.zeros((size, size)))), np.reshape(lags, (len(z), -1))
    seasons = 1.0 if months is None else np.array(spec["seasonality"]).T[np.reshape(months, lags.shape)]
    if c["kind"] == "wishart":
        q = np.array(c["diffusion"])
        values, vectors = np.linalg.eigh(q)
        root = (vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))) @ vectors.T
        lever, inflow = root @ c.get("leverage", np.zeros(size)), inflow + c["degrees"] * q

    def at(s):
        return (loadings(spec, lags.ravel() + s).reshape(*lags.shape, size) * seasons).mean(axis=1)

    anchor = at(0)

    def times(matrix, array):
        """A real matrix times the first axis of a complex array. The nodes are on its last."""
        return (matrix @ array.reshape(len(array), -1).view(float)).view(complex).reshape(-1, *array.shape[1:])

    def trace(matrix, psi):
        return times(np.ravel(matrix), psi.reshape(-1, count))[0]

    def slope(s, y):
        psi, ell = y[count:].reshape(size, size, count), at(s)
        m = anchor if spec.get("drift") == "fixed_lag" else ell
        h, forcing = times(ell.T, z), (ell[:, :, None] * m[:, None] / 4).reshape(len(z), -1)
        half, beside_h = times(drift, psi) + times(forcing.T, z).reshape(psi.shape), h * -0.25
        phi = trace(inflow, psi)
        if c["kind"] == "wishart":
            beside_h += times(lever, psi)[0]
            for column, row in zip(psi, times(q, psi)):
                half -= column[:, None] * row
        half += beside_h[:, None] * h
        for jump in c.get("jumps", []):
            moment = (lambda a: 1 / (1 - a)) if jump.get("law") == "exponential" else np.exp
            eta = jump.get("price_jump", 0) * np.exp(-jump.get("price_decay", 0) * (lags + s)).mean(axis=1)
            g = moment(times(eta, z)[0] - trace(jump["size"], psi)) - 1 - times(moment(eta) - 1, z)[0]
            if "feedback" in jump:
                half -= np.array(jump["feedback"])[:, :, None] / 2 * g
            phi -= g * jump["intensity"]
        return np.concatenate([phi, (half + half.transpose(1, 0, 2)).ravel()])

    start = np.concatenate([np.zeros(count), np.repeat(np.zeros(size**2) if u2 is None else np.ravel(u2), count)])
    with np.errstate(all="ignore"):
        solution = solve_ivp(slope, (0, expiry), start.astype(complex), "DOP853", rtol=accuracy, atol=accuracy / 10)
    assert solution.success
    end = solution.y[:, -1].copy()
    return -end[:count] - trace(c["initial"], end[count:].reshape(size, size, count))


def calls(spec, expiry, lag, strikes, months=None):
    """Undiscounted calls on a forward of 1, by Lewis's formula."""

    def exponent(z, accuracy=1e-13):
        return log_transform(spec, [z], expiry, [lag], months=None if months is None else [months], accuracy=accuracy)

    k = np.log(strikes)
    half, one = exponent([0.5, 1.0]).real
    deviation = np.sqrt(-8 * (half - one / 2))
    x, w = legendre.leggauss(24)
    total, low, widest = np.zeros(len(k)), 0.0, 12 / (np.abs(k).max() + 2 * deviation + _largest_jump(spec))
    accuracy = 1e-13
    while True:
        edges = [low]
        while edges[-1] < max(2 * low, 7 / deviation):
            edges.append(edges[-1] + min(max(2 * edges[-1], 1.0), widest))
        widths = np.diff(edges)[:, None] / 2
        u = (np.array(edges[:-1])[:, None] + widths * (x + 1)).ravel()
        if low and spec["covariance"]["kind"] == "wishart":
            # Every singularity is on the imaginary axis, so over an octave this degree is exact to rounding.
            octave = Chebyshev.interpolate(lambda u, at: exponent(0.5 + 1j * u, at), 24, (low, edges[-1]), (accuracy,))
            logarithm = octave(u)
        else:
            logarithm = exponent(0.5 + 1j * u, accuracy)
        integrand = np.exp(logarithm) / (u**2 + 0.25)
        total += (np.exp(-1j * np.outer(k, u)) @ (integrand * (widths * w).ravel())).real
        low = edges[-1]
        rest = np.abs(integrand[-48:]).max() * low
        accuracy = np.clip(1e-15 / (rest + 1e-300), 1e-13, 1e-6)
        if rest < 1e-13:
            return np.exp(one) - np.sqrt(strikes) * total / np.pi


def _moments(spec, expiry, lags, ratio, t, scale):
    """`E ((F₁ − F₂)⁺)^(1 + it)`, with the transform solved at every point of a rule that goes on until it is spent."""

    def integrand(y, accuracy):
        z = np.stack(np.broadcast_arrays(1 + 1j * (t[:, None] + y), -1j * y))
        exponent = log_transform(spec, z.reshape(2, -1), expiry, lags[:, None], accuracy=accuracy).reshape(z.shape[1:])
        return exponent + 1j * y * ratio + loggamma(2 + 1j * t[:, None]) - loggamma(z[0] + 1)

    step, total = 2 * np.pi / (40 + 1.5 * t[-1]), np.exp(integrand(np.zeros(1), 1e-11))[:, 0] / 2
    # The points spread out, until they are as far apart as the phase of the two forwards' ratio allows.
    limit = 2 / (step * (abs(ratio) + 4 * scale))
    for side in (1, -1):
        for first in itertools.count(0, 24):
            growth = np.sinh(position := step * (first + np.arange(24) + 0.5))
            y, width = side * limit * np.arcsinh(growth / limit), step * np.cosh(position) / np.hypot(1, growth / limit)
            values = np.exp(integrand(y, 1e-10) + loggamma(1j * y))
            total += values @ width / (2 * np.pi)
            if np.abs(values[:, -4:] * y[-4:]).max() < 1e-9 * (1 + t[0]):
                break
    return total


def spread_calls(spec, expiry, lags, forward2, strikes):
    """Undiscounted, on a first forward of 1. The moments are inverted by the midpoint rule, as Gil-Pelaez does."""

    def on_pair(lags, ratio, strikes):
        scale = np.sqrt(-8 * log_transform(spec, [[0.5], [0.5]], expiry, lags[:, None]).real[0])
        total, step = _moments(spec, expiry, lags, ratio, np.zeros(1), scale).real / 2 + 0 * strikes, 0.3
        for first in itertools.count(0, 24):
            t = step * (first + np.arange(24) + 0.5)
            values = _moments(spec, expiry, lags, ratio, t, scale) / ((1 + 1j * t) * 1j * t * np.pi)
            total += step * (np.exp(-1j * np.outer(np.log(strikes), t)) @ values).real
            if np.abs(values[-6:] * t[-6:]).max() < 1e-8:
                return total

    found, ratio = np.zeros(len(strikes)), -np.log(forward2)
    if (up := strikes > 0).any():
        found[up] = on_pair(lags, ratio, strikes[up])
    if not up.all():
        found[~up] = forward2 * on_pair(lags[::-1], -ratio, -strikes[~up] / forward2) + 1 - forward2 - strikes[~up]
    return found


def _largest_jump(spec):
    return 2 * max((abs(jump.get("price_jump", 0)) for jump in spec["covariance"].get("jumps", [])), default=0)


def american_with_jumps(vol, intensity, jump, expiry, rate, strikes, sign, dates=200):
    """On a forward of 1 under a flat `vol` and exponential price jumps, by convolution on a grid of log prices.

    Two Bermudan prices are extrapolated. `sign` is 1 for a call and −1 for a put.
    """
    x, step = np.linspace(-9, 9, 1 << 13, endpoint=False, retstep=True)
    # A call is convolved per unit of the forward, so that it stays bounded.
    tilt = (1 + sign) / 2
    z = tilt + 2j * np.pi * np.fft.rfftfreq(len(x), step)
    exponent = vol**2 / 2 * (z * z - z) + intensity * (1 / (1 - z * jump) - 1 - z * jump / (1 - jump)) - rate
    payoff = np.maximum(sign * (np.exp(x) - 1), 0) * np.exp(-tilt * x)

    def bermudan(count):
        value, one_step = payoff, np.exp(exponent * expiry / count)
        for _ in range(count):
            held = np.fft.irfft(np.fft.rfft(value) * one_step)
            value = np.where(np.abs(x) > 7, payoff, np.maximum(held, payoff))
        return CubicSpline(x, value)(-np.log(strikes)) * strikes ** (1 - tilt)

    return 2 * bermudan(dates) - bermudan(dates // 2)
