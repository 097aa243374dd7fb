"""Monte Carlo against the reference prices, and the properties of its paths."""

import numpy as np
import pytest
from helpers import REFERENCE, case, run, table
from scipy.linalg import expm, solve_sylvester

import jaxfwd


@pytest.mark.parametrize(
    "name",
    [
        "heston-no-vol-of-vol",
        "heston-lewis",
        "wishart-2-exponential",
        "wishart-rank-one",
        "period-jump",
        "paper-bns-fixed-lag",
        "marked-wishart-2",
    ],
)
def test_reference_prices_within_four_standard_errors(name):
    model, options, rows = case(name)
    short = options.expiry <= 1
    result = jaxfwd.price(model, options[short], method="mc", paths=20_000, seed=1)
    misses = np.abs(result.value - rows["reference_price"].to_numpy()[short]) / result.error
    assert result.ok.mean() > 0.7 and misses[result.ok].max() < 4


@pytest.mark.parametrize("name", ["wishart-2-exponential", "jump-2-laguerre"])
def test_forwards_are_martingales_and_covariances_semidefinite(name):
    found = jaxfwd.simulate(case(name)[0], [0.25, 0.5, 1.0], [0.4, 1.0, 3.0], [60.0, 62.0, 65.0], paths=20_000)
    assert found.forward.shape == (20_000, 3, 3)
    assert (np.abs(found.forward.mean(axis=0) - [60, 62, 65]) < 4 * found.forward.std(axis=0) / np.sqrt(20_000)).all()
    np.testing.assert_array_equal(found.forward[:, 1, 0], found.forward[:, 2, 0])
    assert np.linalg.eigvalsh(found.covariance).min() > -1e-12
    payoffs = np.maximum(found.forward[:, 2, 2] - 70, 0)
    expected = jaxfwd.price(case(name)[0], jaxfwd.Options(expiry=1.0, delivery=3.0, forward=65.0, strike=70.0)).value[0]
    assert abs(payoffs.mean() - expected) < 4 * payoffs.std() / np.sqrt(20_000)


def test_the_mean_of_a_wishart_path():
    model = case("wishart-2-exponential")[0]
    c = model.covariance
    limit = solve_sylvester(c.linear_drift.T, c.linear_drift, -(c.constant_drift + c.degrees * c.diffusion))
    expected = limit + expm(c.linear_drift.T) @ (c.initial - limit) @ expm(c.linear_drift)
    ends = jaxfwd.simulate(model, [0.25, 0.5, 1.0], [0.4, 1.0, 3.0], paths=20_000).covariance[:, -1]
    assert (np.abs(ends.mean(axis=0) - expected) < 4 * ends.std(axis=0) / np.sqrt(20_000)).all()


def test_seeds_repeat_and_standard_errors_match_the_scatter(capsys):
    files = (REFERENCE / "heston-lewis.json", REFERENCE / "heston-lewis.csv")
    runs = [
        table(run(capsys, "price", *files, "--method", "mc", "--paths", 3000, "--seed", seed)[1])
        for seed in [0, *range(30)]
    ]
    assert runs[0].equals(runs[1]) and not runs[1].equals(runs[2])
    scatter = np.std([rows["model_price"] for rows in runs[1:]], axis=0, ddof=1)
    np.testing.assert_allclose(scatter, runs[0]["error"], rtol=0.45)


def test_an_option_that_no_path_reaches_says_so():
    options = jaxfwd.Options(expiry=0.01, forward=100.0, strike=[100.0, 400.0])
    assert list(jaxfwd.price(case("heston-lewis")[0], options, method="mc", paths=2000).reasons) == ["ok", "few_paths"]
