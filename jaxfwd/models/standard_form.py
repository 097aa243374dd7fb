"""Any covariance process as the built-in one with the same coefficients."""

from jaxfwd.models.covariance import AbstractCovariance
from jaxfwd.models.jump import JumpCovariance
from jaxfwd.models.wishart import WishartCovariance


def standard_form(covariance: AbstractCovariance) -> WishartCovariance | JumpCovariance:
    """Raises `InputError` if concrete coefficients are not admissible."""
    if isinstance(covariance, WishartCovariance | JumpCovariance):
        return covariance
    start, jumps = (covariance.initial, covariance.linear_drift), covariance.streams
    if (noise := covariance.wishart_noise()) is None:
        return JumpCovariance(*start, jumps, covariance.constant_drift)
    return WishartCovariance(*start, *noise, covariance.constant_drift, jumps)
