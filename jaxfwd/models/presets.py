"""Ready-made models: the paper's four examples, and Heston."""

import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.models.covariance import AbstractCovariance
from jaxfwd.models.exponential import ExponentialLoadings
from jaxfwd.models.jump import JumpCovariance
from jaxfwd.models.laguerre import LaguerreLoadings
from jaxfwd.models.model import Drift, Model
from jaxfwd.models.stream import JumpStream
from jaxfwd.models.wishart import WishartCovariance
from jaxfwd.runtime import checks
from jaxfwd.runtime.annotations import Number

PRESETS = ("levy", "bns", "state-dependent", "wishart")


def preset(name: str, factors: int = 5, *, drift: Drift = "martingale") -> Model:
    """One of the paper's four examples.

    Args:
        name: `"levy"`, `"bns"`, `"state-dependent"` or `"wishart"`.
        factors: N, from 1 to 32.
        drift: `"fixed_lag"` gives the paper's own prices.

    Returns:
        The model.

    Examples:
        >>> jaxfwd.preset("wishart", factors=3).covariance.initial.shape
        (3, 3)
    """
    if name not in PRESETS:
        raise InputError(f"there is no preset {name!r}; choose from {', '.join(PRESETS)}")
    if not isinstance(factors, int | np.integer) or not 1 <= factors <= checks.MAX_FACTORS:
        raise InputError(f"factors must be a whole number from 1 to {checks.MAX_FACTORS}, not {factors!r}")
    spectrum = np.diag(1 / np.arange(1, factors + 1) ** 2)
    base = spectrum / 2
    covariance: AbstractCovariance
    if name == "wishart":
        covariance = WishartCovariance(base, -spectrum, spectrum, factors)
    elif name == "state-dependent":
        covariance = JumpCovariance(base, -spectrum, [JumpStream(base, 0.05, 0.05 * spectrum / np.sum(base**2))])
    else:
        covariance = JumpCovariance(base, -base if name == "bns" else 0 * base, [JumpStream(base, 1.0)])
    return Model(LaguerreLoadings(0.1, np.sqrt(base)), covariance, drift=drift)


def heston(v0: Number, kappa: Number, theta: Number, sigma: Number, rho: Number) -> Model:
    """Heston's model, `dv = κ (θ − v) dt + σ √v dB` for every delivery alike.

    Args:
        v0: Today's variance a year.
        kappa: The rate a year at which the variance reverts.
        theta: The variance a year that it reverts to.
        sigma: The volatility of the variance.
        rho: Its correlation with prices, from −1 to 1.

    Returns:
        A one-factor Wishart model.

    Examples:
        >>> model = jaxfwd.heston(v0=0.04, kappa=4.0, theta=0.25, sigma=1.0, rho=-0.5)
        >>> print(model.covariance.linear_drift)
        [[-2.]]
    """
    for name, value in {"v0": v0, "kappa": kappa, "theta": theta, "sigma": sigma}.items():
        checks.non_negative(value, name)
    checks.require(checks.parameter(rho, "rho", ()), lambda value: abs(value) <= 1, "rho must be from −1 to 1")
    covariance = WishartCovariance([[v0]], [[-kappa / 2]], [[sigma**2 / 4]], 0, [rho], [[kappa * theta]])
    return Model(ExponentialLoadings([1.0], [0.0], [1.0]), covariance)
