"""The public transform, the forward moment and the damped contour."""

import jax
import numpy as np
import oracle
import pytest
from helpers import approx, case, spec_of

import jaxfwd

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize("name", ["wishart-2-exponential", "jump-2-laguerre"])
def test_the_joint_transform(name):
    z, u2 = np.array([0.3 + 2j, 1.2 - 1j, 0.0]), np.array([[0.5 + 1j, 0.2], [0.2, 0.8 - 0.3j]])
    result = jaxfwd.transform(case(name)[0], z, 0.8, 1.1, u2=u2)
    assert result.ok.all()
    np.testing.assert_allclose(
        result.value, np.exp(oracle.log_transform(spec_of(name), [z], 0.8, [0.3], u2)), atol=1e-8
    )


@pytest.mark.parametrize(("name", "fixed_lag_mean"), [("levy", 1.016), ("wishart", 1.062)])
def test_the_forward_moment_under_both_drifts(name, fixed_lag_mean):
    options = jaxfwd.Options(expiry=2.0, delivery=2 + 1 / 12, forward=50.0, strike=50.0, type=["call", "put"])
    assert jaxfwd.forward_moment(jaxfwd.preset(name), options).value[0] == approx(50, rel=1e-10)
    model = jaxfwd.preset(name, drift="fixed_lag")
    mean, prices = jaxfwd.forward_moment(model, options).value[0], jaxfwd.price(model, options).value
    assert mean / 50 == approx(fixed_lag_mean, abs=5e-4)
    assert prices[0] - prices[1] == approx(mean - 50, abs=1e-6)


@pytest.mark.parametrize(("damping", "kind"), [(1.5, "call"), (-0.75, "put")])
def test_the_damped_contour_gives_the_same_prices(damping, kind):
    model = case("wishart-2-exponential")[0]
    options = jaxfwd.Options(expiry=1.0, forward=60.0, strike=[45.0, 60.0, 80.0], type=kind)
    damped = jaxfwd.price(model, options, damping=damping)
    assert damped.ok.all()
    np.testing.assert_allclose(damped.value, jaxfwd.price(model, options).value, rtol=0, atol=6e-7)
    with pytest.raises(jaxfwd.InputError, match="price those separately"):
        jaxfwd.price(model, options, damping=1 - damping)


def test_a_moment_explodes_at_its_known_time():
    """With no mean reversion or correlation, Heston's moment p explodes at π / (σ √(p (p − 1)))."""
    model, limit = jaxfwd.heston(0.04, 0.0, 0.0, 1.0, 0.0), np.pi / np.sqrt(6)
    expiries = limit * np.array([0.9, 1.02])
    assert list(jaxfwd.transform(model, 3 + 5j, expiries).reasons) == ["ok", "moment_explosion"]
    result = jaxfwd.price(model, jaxfwd.Options(expiry=expiries, forward=1.0, strike=1.0), damping=3.0)
    assert list(result.reasons) == ["ok", "moment_explosion"] and np.isnan(result.value[1])


def test_exponential_jumps_have_no_moments_past_their_pole():
    stream = jaxfwd.JumpStream([[0.0]], 1.0, law="exponential", price_jump=0.25)
    model = jaxfwd.Model(jaxfwd.ExponentialLoadings([1], [0], [1]), jaxfwd.JumpCovariance([[0.04]], [[0]], [stream]))
    assert list(jaxfwd.transform(model, [3.9, 4.1], 1.0).reasons) == ["ok", "moment_explosion"]


def test_the_transforms_gradient_against_central_differences():
    model = case("wishart-2-exponential")[0]

    def real_part(step):
        moved = jax.tree.map(lambda leaf: leaf * (1 + step), model)
        u2 = (0.3 + 0.2j + step) * np.array([[1.0, 0.2], [0.2, 0.5]])
        return jaxfwd.transform(moved, 0.4 + 2j + (1 + 1j) * step, 0.8, 1.0, u2=u2, tolerance=1e-11).value.real

    assert jax.grad(real_part)(0.0) == pytest.approx(float(real_part(1e-4) - real_part(-1e-4)) / 2e-4, rel=1e-6)
