"""The parts of the kernel that no price would show to be wrong."""

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import case, model_from, spec_of
from scipy.special import spherical_jn

import jaxfwd
from jaxfwd.fourier import filon


def test_filons_rule_is_exact_for_each_legendre_polynomial():
    phase = np.concatenate([[0, 1e-9, -4.999, 5.001], np.geomspace(0.01, 1e4, 60)])
    first_panel = np.eye(filon.PANELS)[0]

    def integral(legendre):
        return filon.integrate_panels(filon.Panels(0.3 * first_panel, first_panel, 0 * first_panel, legendre), phase)

    units = np.einsum("pq,nm,k->pnqkm", np.eye(2), np.eye(filon.POINTS), first_panel)
    orders = np.arange(filon.POINTS)[:, None]
    exact = 2 * (-1j * np.sign(phase)) ** orders * spherical_jn(orders, np.abs(phase)) * np.exp(-0.3j * phase)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.vmap(integral)))(units), [exact.real, -exact.imag], atol=1e-10)


@pytest.mark.parametrize("name", ["jump-2-laguerre", "paper-bns-fixed-lag"])
def test_a_linear_equation_solved_once_for_all_lanes_gives_what_the_general_solver_does(name, unoptimised):
    """Feedback of zero changes no result, but takes a model off the linear solver."""
    spec = spec_of(name)
    size = len(spec["covariance"]["initial"])
    linear, general = (
        model_from(spec | {"covariance": spec["covariance"] | {"jumps": [plain | more for plain in streams]}})
        for streams in [[{k: v for k, v in each.items() if k != "feedback"} for each in spec["covariance"]["jumps"]]]
        for more in ({}, {"feedback": np.zeros((size, size)).tolist()})
    )
    assert linear.covariance.streams[0].feedback is None and general.covariance.streams[0].feedback is not None
    z, u2 = np.array([0.5 + 3j, 1.1 - 0.2j]), (0.3 + 0.7j) * (np.eye(size) + 0.1)
    one, other = (jaxfwd.transform(model, z, 0.7, 0.9, u2=u2, tolerance=1e-12) for model in (linear, general))
    assert one.ok.all()
    np.testing.assert_allclose(one.value, other.value, rtol=1e-11)


@pytest.mark.parametrize("kind", [np.array, jax.device_put])
def test_a_book_that_is_priced_again_sees_its_new_forwards(kind, unoptimised):
    model, options, _ = case("surface-heston")
    first = jaxfwd.price(model, options).value
    doubled = eqx.tree_at(lambda each: (each.forward, each.strike), options, replace_fn=lambda x: kind(2 * x))
    np.testing.assert_allclose(jaxfwd.price(model, doubled).value, 2 * first, rtol=1e-12)
    if kind is np.array:
        doubled.forward[:], doubled.strike[:] = options.forward, options.strike
        np.testing.assert_array_equal(jaxfwd.price(model, doubled).value, first)
    np.testing.assert_array_equal(jaxfwd.price(model, options).value, first)
