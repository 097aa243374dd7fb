"""A fit that a book can be marked to: a fixed point of its refit, with seasons and warnings beyond its quotes."""

import json

import equinox as eqx
import numpy as np
import polars as pl
import pytest
from helpers import ROOT, black_call, model_from, run, saved

import jaxfwd
from jaxfwd import Fitted, InputError, Options, Quotes
from jaxfwd.fitting.plausibility import implausibility_warnings
from jaxfwd.fitting.probes import Months
from jaxfwd.fitting.statistics import CurveStatistics
from jaxfwd.fitting.timing import VarianceTiming
from jaxfwd.market.dates import ONE_DAY, ONE_MONTH

OIL = ROOT / "calibration" / "oil"
TODAY = np.datetime64("2026-01-14")
MONTHS = np.datetime64("2026-03") + np.arange(36) * ONE_MONTH
DELIVERIES = MONTHS.astype("datetime64[D]") - 3 * ONE_DAY


def vols_of(model, options):
    return np.array(jaxfwd.implied_vol(options, jaxfwd.price(model, options)))


def reloaded(model, folder):
    jaxfwd.save_model(model, folder / "model.json")
    return jaxfwd.load_model(folder / "model.json")


def on_gas(months, strikes=(1.0,)):
    delivery, strike = DELIVERIES[months].repeat(len(strikes)), np.tile(strikes, len(DELIVERIES[months]))
    dates = {"valuation_date": TODAY, "expiry": delivery - ONE_DAY, "delivery": delivery}
    return Options(**dates, forward=1.0, strike=strike, type=np.where(strike < 1, "put", "call"))


def gas_vols(options):
    """Synthetic: higher near the front and in winter, with a rising skew."""
    days = np.rint(options.expiry * 365).astype(int) + 15
    month = (TODAY + days * ONE_DAY).astype("datetime64[M]").astype(int) % 12
    winter = np.array([1.3, 1.32, 1.3, 1, 0.97, 0.97, 0.97, 0.98, 1, 1.03, 1.1, 1.2])[month]
    return winter * (0.22 + 0.16 * np.exp(-options.expiry)) * (1 + 0.25 * np.log(options.strike))


@pytest.fixture(scope="module")
def gas():
    # The 18th month is not quoted.
    options = on_gas(np.delete(np.arange(21), 17), [0.8, 0.9, 1.0, 1.15, 1.3])
    return jaxfwd.calibrate(Quotes(options, implied_vol=gas_vols(options)))


@pytest.mark.parametrize(
    ("files", "choices"),
    [
        (["quotes.csv", "spreads.csv"], {"history": OIL / "history.csv"}),
        (["quotes.csv"], {"robust": True, "regularisation": 3.0, "events": ["2026-03-04"]}),
        (["quotes.csv"], {"regularisation": 0.2, "freeze": "clock"}),
    ],
    ids=["spreads and history", "robust", "no clock"],
)
def test_a_fit_is_a_fixed_point_of_its_refit(files, choices, tmp_path):
    choices = choices | {"history": jaxfwd.read_history(choices["history"]) if "history" in choices else None}
    quotes = jaxfwd.read_quotes(*(OIL / name for name in files))
    model, book = reloaded(jaxfwd.calibrate(quotes, **choices).model, tmp_path), quotes.options
    vanillas = jaxfwd.read_quotes(OIL / "quotes.csv")
    for again, settings in [(quotes, {}), (quotes, choices), (vanillas, {})]:
        refit = jaxfwd.calibrate(again, model, marks_only=True, **settings)
        assert refit.ok and eqx.tree_equal(refit.model, model, atol=1e-9)
    assert not jaxfwd.risk(model, book[:5], quotes=quotes).warnings


def test_a_small_move_in_the_quotes_is_a_small_move_everywhere_and_can_be_undone(gas):
    quotes, everywhere = gas.quotes, on_gas(np.s_[:])
    moved = Quotes(quotes.options, implied_vol=quotes.market_vol * (1.01 + 0.005 * np.sin(quotes.options.expiry * 9)))
    tomorrow = jaxfwd.calibrate(moved, gas.model, marks_only=True)
    back = jaxfwd.calibrate(quotes, tomorrow.model, marks_only=True).model
    before = vols_of(gas.model, everywhere)
    np.testing.assert_allclose(vols_of(tomorrow.model, everywhere) / before, 1.01, atol=0.01)
    np.testing.assert_allclose(vols_of(back, everywhere), before, rtol=1e-3)
    assert jaxfwd.calibrate(moved, tomorrow.model, marks_only=True).iterations == 0
    np.testing.assert_array_equal(back.marks.dates, gas.model.marks.dates)


def test_unquoted_months_have_the_seasons_of_the_quoted_years(gas):
    unquoted = on_gas(np.append(17, np.arange(21, 36)))
    assert gas.ok and gas.model.marks.dates[-1] == np.datetime64("2030-10-28")
    np.testing.assert_allclose(vols_of(gas.model, unquoted), gas_vols(unquoted), atol=0.025)


def test_a_curve_without_seasons_gets_none():
    model = jaxfwd.calibrate(jaxfwd.read_quotes(OIL / "quotes.csv")).model
    assert model.marks.dates[-1] == model.fitted.last_delivery


def test_the_ladder_follows_a_book_beyond_the_quotes(gas):
    quotes, book = gas.quotes, on_gas([23])
    found = jaxfwd.risk(gas.model, book, quotes=quotes)
    assert len(found.warnings) == 1 and "1 of 1 rows lie beyond" in found.warnings[0]
    for rung in np.argsort(-np.abs(found.vega_ladder.vega))[:2]:
        smile = quotes.options.expiry == found.vega_ladder.expiry[rung]
        shifted = (Quotes(quotes.options, implied_vol=quotes.market_vol + side * 0.002 * smile) for side in (1, -1))
        up, down = (jaxfwd.price(jaxfwd.calibrate(each, gas.model, marks_only=True).model, book) for each in shifted)
        assert found.vega_ladder.vega[rung] == pytest.approx(float(up.value[0] - down.value[0]) / 0.4, rel=0.1)


def test_vega_and_theta_are_near_blacks(gas):
    options = on_gas(np.s_[:17])
    found, years = jaxfwd.greeks(gas.model, options, ["vega", "theta"]), options.expiry
    vols = np.array(jaxfwd.implied_vol(options, found.price))
    vega = (black_call(1, 1, (vols + 1e-4) * np.sqrt(years)) - black_call(1, 1, vols * np.sqrt(years))) / 0.01
    theta = black_call(1, 1, vols * np.sqrt(years - 1 / 365)) - black_call(1, 1, vols * np.sqrt(years))
    np.testing.assert_allclose(found.vega / vega, 1, atol=0.15)
    assert (found.theta / theta).min() > 0.2 and (found.theta / theta).max() < 1.5


def test_the_commands_tell_of_another_commodity_an_old_model_and_rows_beyond_the_quotes(capsys, tmp_path):
    quotes = pl.read_csv(OIL / "quotes.csv").with_columns(symbol=pl.lit("CL"))
    assert run(capsys, "calibrate", saved(tmp_path, quotes.write_csv()), "--out", tmp_path)[0] == 0
    book = "symbol,valuation_date,expiry,delivery,forward,strike,type\nCL,2026-01-22,2026-11-17,2026-11-20,70,70,call\n"
    cases = [
        (book, 0, None),
        (book.replace("01-22", "01-23"), 3, "fitted on 2026-01-15, 8 days before"),
        (book.replace("2026-11-20", "2030-11-20"), 0, "1 of 1 rows lie beyond"),
    ]
    for text, expected, warning in cases:
        for command in ("price", "risk"):
            status, output, said = run(capsys, command, tmp_path / "model.json", saved(tmp_path, text, "book.csv"))
            assert status == expected and said.count("The model") == bool(warning) and (warning or "") in said
        assert len(json.loads(output).get("warnings", [])) == bool(warning)
    for command in ("price", "risk"):
        status, _, said = run(capsys, command, tmp_path / "model.json", saved(tmp_path, book.replace("CL", "NG")))
        assert status == 2 and "is Henry Hub gas, but the model was fitted to WTI crude oil" in said


def test_a_program_is_warned_once(gas, caplog):
    old = Options(valuation_date=TODAY + 271 * ONE_DAY, expiry=0.2, forward=1.0, strike=1.0)
    assert [jaxfwd.price(gas.model, old).reasons[0] for _ in range(2)] == ["stale_model"] * 2
    assert caplog.text.count("271 days before") == 1


def test_the_record_is_saved_whole_in_format_3_and_checked(gas, tmp_path):
    record, spec = reloaded(gas.model, tmp_path).fitted, json.loads((tmp_path / "model.json").read_text())
    assert record == Fitted(TODAY, "prior") and record.last_expiry == DELIVERIES[20] - ONE_DAY
    np.testing.assert_array_equal(record.refit.slopes["vanilla"], gas.model.fitted.refit.slopes["vanilla"])
    for change in [{"robust": 1}, {"slopes": [1]}, {"slopes": {"vanilla": 1}}, {"events": [1]}, {"regularisation": -1}]:
        with pytest.raises(InputError, match=r"fitted\.refit\."):
            model_from(spec | {"fitted": spec["fitted"] | {"refit": change}})


def test_a_model_whose_marks_were_edited_forgets_what_held_them(gas, tmp_path):
    jaxfwd.save_model(gas.model, tmp_path / "model.json")
    spec = json.loads((tmp_path / "model.json").read_text())
    spec["marks"] = {"dates": spec["marks"]["dates"][:3]}
    edited, forgotten = model_from(spec), model_from(spec | {"fitted": {"date": str(TODAY)}})
    refits = [jaxfwd.calibrate(gas.quotes, model, marks_only=True) for model in (edited, forgotten)]
    assert refits[0].ok and eqx.tree_equal(refits[0].model.marks, refits[1].model.marks)


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [("theta", 1 / 16, "theta for delivery in Nov 2027 is 0.06"), ("vol", 0.45, "is 45%, but 25% a year before")],
)
def test_a_wild_theta_or_an_odd_year_is_implausible(field, value, message):
    ones, first = np.ones(48), (DELIVERIES - TODAY).astype(int) / 365
    statistics, timing = CurveStatistics(np.ones((48, 48)), ones, ones, None), VarianceTiming(*[ones] * 3, ones / 4)
    months = Months(TODAY, first, first, np.zeros(36, bool))
    odd = timing._replace(**{field: np.where(np.arange(48) == 21, value, getattr(timing, field))})
    assert not implausibility_warnings(statistics, timing, months, True)
    assert message in "".join(implausibility_warnings(statistics, odd, months, True))
