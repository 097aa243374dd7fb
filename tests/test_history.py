"""What is read from a history of futures prices."""

import numpy as np
import polars as pl
import pytest
from helpers import constant_model, run

import jaxfwd
from jaxfwd.fitting.probes import months_of
from jaxfwd.fitting.spread_ratios import spread_ratios
from jaxfwd.market.dates import ONE_DAY, ONE_MONTH

TWO_FACTORS = constant_model([[0.04, 0], [0, 0.09]], [1, 0], [0, 1], [1, 1.8])


def simulated_history(model, days=1500):
    dates = np.busday_offset("2015-01-02", np.arange(days))
    deliveries = np.arange("2015-01", "2023-01", dtype="datetime64[M]").astype("datetime64[D]") + 19 * ONE_DAY
    lags = (deliveries - dates[:, None]).astype(float) / 365
    loadings = np.array(model.loadings.level) + np.array(model.loadings.amplitude) * np.exp(
        -np.array(model.loadings.decay) * lags.clip(0)[..., None]
    )
    shocks = np.random.default_rng(0).multivariate_normal([0, 0], np.array(model.covariance.initial) / 252, days)
    prices = 50 * np.exp(np.cumsum(np.einsum("dcf,df->dc", loadings, shocks), axis=0))
    day, contract = np.nonzero((lags >= 0) & (lags < 2))
    return pl.DataFrame({"date": dates[day], "delivery": deliveries[contract], "price": prices[day, contract]})


def test_a_known_model_is_recovered_from_its_untidy_history(capsys, tmp_path):
    truth = constant_model([[0.04, 0.01], [0.01, 0.09]], [1, 0], [0, 1], [1, 1.8])
    rows = simulated_history(truth).sample(fraction=0.98, shuffle=True, seed=1)
    rows = rows.with_columns(price=pl.when(pl.int_range(pl.len()) < 3).then(-37.0).otherwise("price"))
    rows.filter(~pl.col("date").cast(pl.String).str.starts_with("2017-06")).write_csv(tmp_path / "history.csv")
    status, _, errors = run(capsys, "estimate", tmp_path / "history.csv", "--factors", 2, "-o", tmp_path / "model.json")
    assert status == 0
    for reported in (
        "out of date order",
        "3 prices are negative",
        "1 gaps",
        "missing within",
        "variance explained",
    ):
        assert reported in errors

    def covariance(model):
        each = model.loadings
        loadings = each.level + each.amplitude * np.exp(-np.outer([0.1, 0.5, 1, 1.9], each.decay))
        return loadings @ model.covariance.initial @ loadings.T

    np.testing.assert_allclose(covariance(jaxfwd.load_model(tmp_path / "model.json")), covariance(truth), rtol=0.1)


def test_a_roll_makes_no_return():
    rows = simulated_history(constant_model([[0.04, 0], [0, 0.09]], [1, 0], [0, 1], [1, 1.8]), 300)
    steep = rows["price"] * 1.5 ** (rows["delivery"].cast(pl.Int32) / 30 - 550)
    flat, rolled = (jaxfwd.History(rows["date"], rows["delivery"], prices) for prices in (rows["price"], steep))
    np.testing.assert_allclose(rolled.covariance(), flat.covariance(), rtol=1e-9)


def ratios_of(rows, periods=False):
    first = np.arange("2017-02", "2018-11", dtype="datetime64[M]")
    ends = {"delivery_end": (first + ONE_MONTH).astype("datetime64[D]") - ONE_DAY} if periods else {}
    delivery = first.astype("datetime64[D]") + (0 if periods else 19) * ONE_DAY
    book = jaxfwd.Options(valuation_date="2016-12-28", expiry=delivery, delivery=delivery, forward=1, strike=1, **ends)
    return spread_ratios(jaxfwd.History(*rows.get_columns()), months_of(book.schedule))


def exact_ratio(life, gap, length=0):
    """Under `TWO_FACTORS`, by quadrature. A period's fast loading is a share of that of its first day."""
    fast = 0.09 * np.mean(np.exp(-3.6 * np.linspace(4 / 365, life, 200)))
    fast *= (-np.expm1(-1.8 * length) / (1.8 * length)) ** 2 if length else 1
    return -np.expm1(-1.8 * gap / 12) * np.sqrt(fast / (0.04 + fast))


def test_spread_ratios_against_their_closed_form():
    found = ratios_of(simulated_history(TWO_FACTORS, 520))
    exact = [exact_ratio(found.months.first[near], gap) for near, gap, _ in zip(*found.pairs)]
    assert not found.seasonal and set(found.pairs.gap) == {1, 2, 3, 6, 12}
    np.testing.assert_allclose(found.ratios, exact, rtol=0.08)


@pytest.mark.parametrize("fault", ["print", "negative", "squeeze"])
def test_a_few_wild_days_hardly_move_the_ratios(fault):
    rows = simulated_history(TWO_FACTORS, 520)
    day, contract = (rows[name].to_numpy() for name in ("date", "delivery"))
    one = (day == np.datetime64("2016-03-10")) & (contract == np.datetime64("2016-06-20"))
    # For a week the front months swing by up to 60% a day, and the back ones hardly.
    swing = np.busday_count("2016-04-11", day) % 2 * (np.abs(day - np.datetime64("2016-04-14")).astype(int) < 5)
    squeeze = 1 - 0.6 * swing * np.exp(-(contract - day).astype(int) / 60)
    factor = {"print": np.where(one, 10, 1), "negative": np.where(one, -1, 1), "squeeze": squeeze}[fault]
    np.testing.assert_allclose(
        ratios_of(rows.with_columns(pl.col("price") * factor)).ratios,
        ratios_of(rows).ratios,
        rtol=0.25 if fault == "squeeze" else 0.05,
    )


def test_a_seasonal_history_gives_each_month_its_own_ratio():
    rows = simulated_history(TWO_FACTORS, 520)
    day = rows["date"].rank("dense").to_numpy() - 1
    winter = np.exp(0.02 * np.cumsum(np.random.default_rng(1).normal(size=520)))[day]
    in_winter = rows["delivery"].dt.month().is_in([11, 12, 1, 2, 3]).to_numpy()
    found = ratios_of(rows.with_columns(pl.col("price") * np.where(in_winter, winter, 1)))
    near = found.pairs.near[found.pairs.gap == 1]
    month = (np.datetime64("2016-12-28") + np.rint(365 * found.months.first[near]).astype("timedelta64[D]")).astype(
        "datetime64[M]"
    )
    crossing, ratios = np.isin(month.astype(int) % 12 + 1, [3, 10]), found.ratios[found.pairs.gap == 1]
    assert found.seasonal and ratios[crossing].min() > 2 * ratios[~crossing].max()


def test_quarters_are_paired_with_quarters(tmp_path):
    days, rng = np.busday_offset("2015-01-02", np.arange(520)), np.random.default_rng(0)
    slow, fast = rng.normal(size=(2, 520, 1)) * np.sqrt([[[0.04]], [[0.09]]]) / np.sqrt(252)
    parts = []
    for length in (1, 3):
        first = np.arange("2015-01", "2019-01", length, dtype="datetime64[M]")
        start, end = first.astype("datetime64[D]"), (first + length * ONE_MONTH).astype("datetime64[D]") - ONE_DAY
        lags = (start - days[:, None]).astype(float) / 365
        loading = np.exp(-1.8 * lags) * -np.expm1(-0.15 * length) / (0.15 * length)
        prices, (day, at) = np.exp(np.cumsum(slow + loading * fast, axis=0)), np.nonzero((lags > 0) & (lags < 2))
        parts.append({"date": days[day], "delivery": start[at], "price": prices[day, at], "delivery_end": end[at]})
    (rows := pl.concat(map(pl.DataFrame, parts))).write_csv(tmp_path / "history.csv")
    assert set(jaxfwd.read_history(tmp_path / "history.csv").lengths) == {1, 3}
    found = ratios_of(rows, periods=True)
    exact = [exact_ratio(found.months.first[near], gap, length / 12) for near, gap, length in zip(*found.pairs)]
    starts = found.months.today + np.rint(
        found.months.first[found.pairs.near[found.pairs.length == 3]] * 365 + 5
    ).astype("timedelta64[D]")
    assert set(starts.astype("datetime64[M]").astype(int) % 3) == {0}
    np.testing.assert_allclose(found.ratios, exact, rtol=0.12)
