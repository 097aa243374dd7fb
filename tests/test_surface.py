"""Quotes by delta, a fit's surface, the spreads of a fit that knows nothing of them, and tables in a notebook."""

import functools

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from helpers import ROOT, run, saved, table
from scipy.stats import norm

import jaxfwd
from jaxfwd.contracts.quotes import tick_in_volatility
from jaxfwd.fitting.probes import month_pairs, months_of
from jaxfwd.fitting.usual_spreads import usual_ratios

TODAY = "2026-01-15"
DESK = ROOT / "calibration" / "desk" / "quotes-2026-01-15.csv"
read = functools.partial(jaxfwd.read_quotes, date=TODAY)


@pytest.fixture(scope="module")
def fit():
    return jaxfwd.calibrate(jaxfwd.read_quotes(DESK), restarts=2)


def calls_delta(forward, strike, vol, years):
    deviation = vol * np.sqrt(years)
    return norm.cdf(np.log(forward / strike) / deviation + deviation / 2)


def long_table(*rows, header="delta,implied_vol"):
    return "\n".join([f"contract,forward,{header}", *(f"CLM26,70,{row}" for row in rows)])


@pytest.mark.parametrize(
    "text",
    [
        long_table("-0.25,0.35", "ATM,0.32", "0.1,0.31"),
        long_table("25P,35%", "atm,32%", "10 Call,31%"),
        long_table("75,35", "ATMF,32", "10,31", header="Delta (%),Vol (%)"),
        long_table("0.25,P,0.35", "ATM,C,0.32", "0.1,C,0.31", header="delta,type,iv"),
        "Vols by delta\n\nMonth;Forward;25D Put;ATM;10D Call;5D Call\nCLM26;70;35,0;32,0;31,0;",
        "contract,forward,-0.25,ATM,0.1\nCLM26,70,0.35,0.32,0.31",
    ],
)
def test_each_spelling_of_a_delta_gives_its_strike(tmp_path, text):
    quotes = read(saved(tmp_path, text))
    options = quotes.options
    assert quotes.market_vol == pytest.approx([0.35, 0.32, 0.31]) and options.strike[1] == 70
    assert calls_delta(70, options.strike, quotes.market_vol, options.expiry)[::2] == pytest.approx([0.75, 0.1])
    assert options.is_call.tolist() == [False, True, True] and quotes.used.all()


def test_a_grid_in_a_workbook_with_a_curve(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "grid.xlsx") as book:
        sheet, percent = book.add_worksheet(), book.add_format({"num_format": "0.0%"})
        sheet.write_row(0, 0, ["Contract", "25P", "ATM", "25C"])
        for row, code in enumerate(["CLM26", "CLN26"], 1):
            sheet.write_row(row, 0, [code, 0.35 - row / 100, 0.3, 0.29], percent)
    quotes = read(tmp_path / "grid.xlsx", curve={"contract": ["CLM26", "CLN26"], "price": [70, 69]})
    assert quotes.market_vol == pytest.approx([0.34, 0.3, 0.29, 0.33, 0.3, 0.29])
    assert quotes.options.strike[1::3].tolist() == [70, 69]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (long_table("0.25,0.3", "wing,0.3"), "row 3, column delta: 'wing' is no delta"),
        (long_table("25P,C,0.3", header="delta,type,iv"), "row 2, column delta: is of the other type"),
        (long_table("-0.25,C,0.3", header="delta,type,iv"), "is negative"),
        (long_table("0.25,C,2.5", header="delta,type,price"), "needs an implied_vol column"),
        ("contract,forward,ATM,25RR,25BF\nCLM26,70,30,-2,1", "25RR is no single option"),
        ("contract,forward,60,70,80\nCLM26,70,33,30,29", "60 could be a delta or a strike"),
    ],
)
def test_deltas_in_doubt_are_refused(tmp_path, text, message):
    with pytest.raises(jaxfwd.InputError, match=message):
        read(saved(tmp_path, text))


def test_a_delta_beside_a_strike_is_passed_over(tmp_path):
    assert read(saved(tmp_path, long_table("odd,60,0.3", header="delta,strike,iv"))).options.strike.tolist() == [60]


def test_the_surface_has_the_models_volatility_at_each_delta_and_is_a_file_of_quotes(capsys, tmp_path, fit):
    assert run(capsys, "calibrate", DESK, "--out", tmp_path)[0] == 0
    status, output, _ = run(capsys, "surface", tmp_path, "--deltas=-0.25,0.5,0.1")
    found, quoted = table(output), pl.read_csv(DESK)
    assert status == 0 and found["contract"].unique(maintain_order=True).equals(
        quoted["contract"].unique(maintain_order=True)
    )
    assert " ".join(found.columns) == "valuation_date contract expiry delivery forward delta strike implied_vol"
    book = jaxfwd.read_options(found.drop("implied_vol").with_columns(type=pl.lit("call"), exercise=pl.lit("european")))
    vols = np.asarray(jaxfwd.implied_vol(book, jaxfwd.price(fit.model, book)))
    np.testing.assert_allclose(found["implied_vol"], vols, atol=1e-6)
    np.testing.assert_allclose(calls_delta(book.forward, book.strike, vols, book.expiry), found["delta"] % 1, atol=1e-6)
    np.testing.assert_allclose(jaxfwd.read_quotes(found.drop("strike")).options.strike, found["strike"], rtol=1e-6)
    np.testing.assert_allclose(jaxfwd.surface(fit, [-0.25, 0.5, 0.1]).implied_vol.ravel(), vols, atol=1e-6)
    assert "--deltas=" in run(capsys, "surface", tmp_path, "--deltas=25")[2]


def test_a_smile_is_labelled_by_its_contract_and_shows_in_a_notebook(fit):
    figure = jaxfwd.report.plot_smiles(fit)
    assert figure.axes[0].get_title() == "2026-02-17 on Mar 26" and figure._repr_png_().startswith(b"\x89PNG")


def test_results_print_as_short_tables(fit):
    book = fit.quotes.options
    shown = {"loadings.decay": fit.model, f"{fit.rms:.3f}": fit, "status": fit.prices, "CLH26": jaxfwd.surface(fit)}
    for text, each in (shown | {"option_value": jaxfwd.risk(fit.model, book[:3])}).items():
        assert text in str(each) and len(str(each).splitlines()) < 36 and text in each._repr_html_()


def test_a_spread_from_the_prior_is_not_ok_and_its_error_is_the_priors_width(fit):
    terms = {
        "valuation_date": TODAY,
        "contract": "CLM26",
        "forward": 70.0,
        "expiry": "2026-05-18",
        "exercise": "european",
    }
    book = jaxfwd.Options(contract2=["CLN26", "CLN26", ""], forward2=[69, 69, np.nan], strike=[1, 3, 70], **terms)
    found, sure = (
        jaxfwd.price(fit.model, book),
        jaxfwd.Model(**vars(fit.model) | {"fitted": jaxfwd.Fitted(TODAY, "history")}),
    )
    assert found.reasons.tolist() == ["correlation_assumed"] * 2 + ["ok"] and jaxfwd.price(sure, book).ok.all()
    # At the money, a price is in proportion to its volatility.
    assert float(found.error[0] / found.value[0]) == pytest.approx(0.4, rel=1e-3) and found.error[2] < 1e-6
    assert jaxfwd.scenarios(fit.model, book, forwards=[0.1]).status.tolist() == [jaxfwd.Status.CORRELATION_ASSUMED]
    assert jaxfwd.explain(fit, fit, book.to_frame()).to_frame()["status"].to_list() == found.reasons.tolist()
    np.testing.assert_allclose(*(jaxfwd.implied_vol(book, each) for each in (found, jaxfwd.price(sure, book))))


def test_no_month_parts_far_from_the_next_and_other_starts_end_near(fit):
    months, pairs, ratios, _ = fit.model_spreads
    over = (ratios / usual_ratios(fit.quotes, months, pairs))[pairs.gap == 1]
    assert over.min() > 0.5 and over.max() < 1.6
    assert fit.restarts.rms == pytest.approx([fit.rms] * 2, abs=0.02)
    assert 0 < fit.restarts.months.max() < 0.05 and 0 < fit.restarts.spreads.max() < 0.2


def test_gas_parts_most_at_the_end_of_winter_and_an_unknown_commodity_by_its_volatilities():
    codes = [f"NG{code}26" for code in "HJKMNQUVXZ"]

    def adjacent(vols, **names):
        quotes = jaxfwd.Quotes(jaxfwd.Options(valuation_date=TODAY, forward=3.0, strike=3.0, **names), implied_vol=vols)
        pairs = month_pairs(months := months_of(quotes.options.schedule))
        return usual_ratios(quotes, months, pairs)[(pairs.gap == 1) & months.quoted[pairs.near]]

    assert [codes[at] for at in np.argsort(-adjacent(0.4, contract=codes))[:2]] == ["NGH26", "NGX26"]
    years = np.arange(1, 11) / 12
    assert (adjacent(0.4 * 1.1 ** (np.arange(10) % 2), expiry=years) > 2 * adjacent(0.4, expiry=years)).all()


def test_a_tick_in_volatility_is_that_of_a_price_one_tick_higher():
    options = jaxfwd.Options(expiry=0.02, forward=70.0, strike=np.linspace(70, 74, 12))
    prices = np.asarray(jaxfwd.price(jaxfwd.heston(0.09, 1.5, 0.09, 0.5, -0.4), options).value).round(2)
    low, high = (np.asarray(jaxfwd.implied_vol(options, prices + each)) for each in (-0.005, 0.005))
    np.testing.assert_allclose(
        tick_in_volatility(jaxfwd.Quotes(options, price=prices), prices > 0), high - low, rtol=0.01
    )
