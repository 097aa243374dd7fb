"""A fit's folder as a market, futures and lots, Black's Greeks, and why a book moved."""

import json

import equinox as eqx
import numpy as np
import polars as pl
import pytest
from helpers import black_call, constant_model, guide_commands, run, saved, table
from scipy.stats import norm
from test_baskets import LAST_TRADES, MODEL, PRICES, TODAY
from test_scenarios import BOOK, flags_for

import jaxfwd
from jaxfwd.market.dates import ONE_DAY

STEPS = "time", "curve", "volatility"
FLAT = constant_model([[0.09]], [1.0], [0.0], [1.0])


def folder_of(path, model, date, prices, rate, deliveries=LAST_TRADES):
    path.mkdir()
    jaxfwd.save_model(jaxfwd.Model(model.loadings, model.covariance, fitted=jaxfwd.Fitted(date)), path / "model.json")
    jaxfwd.FuturesCurve(deliveries, prices, valuation_date=date).to_frame().write_csv(path / "curve.csv")
    saved(path, f"years,rate\n1,{rate}\n", "rates.csv")
    return path


def value_of(capsys, *arguments):
    priced = table(run(capsys, "price", *arguments)[1])
    return (priced["model_price"] * priced["quantity"]).sum()


@pytest.mark.usefixtures("in_a_clone")
def test_the_guide_through_two_days(capsys):
    runs = [run(capsys, *words) for words in guide_commands("Two days on a desk")]
    assert [status for status, *_ in runs] == [0] * 6
    open_risk, hedged, explained = (json.loads(runs[at][1]) for at in (1, 2, 5))
    book = pl.read_csv("calibration/desk/hedged-book.csv").filter(product="future")
    lots = {rung["contract"]: rung["lots"] for rung in open_risk["delta_ladder"]}
    assert [lots[code] for code in book["contract"]] == pytest.approx((-book["lots"]).to_list(), abs=1)
    assert max(abs(rung["lots"]) for rung in hedged["delta_ladder"]) < 1
    assert hedged["value_at_risk"] < open_risk["value_at_risk"] / 2
    assert sum(part["value"] for part in hedged["subtotals"].values()) == pytest.approx(hedged["value"])
    assert table(runs[3][1]).filter(forward_move=0, vol_move=0)["change"].to_list() == [0]

    later = jaxfwd.read_options("calibration/desk/hedged-book.csv", fit="friday")
    value = float(later.quantity @ jaxfwd.price(jaxfwd.load_model("friday"), later).value)
    assert explained["total"] == pytest.approx(value - hedged["value"], abs=0.1)
    assert explained["predicted"] == pytest.approx({name: explained[name] for name in STEPS}, rel=0.15)
    assert explained["unexplained"] == pytest.approx(explained["total"] - sum(explained["predicted"].values()))
    own = jaxfwd.explain("thursday", "friday", "calibration/desk/hedged-book.csv")
    assert own.to_frame()["total"].sum() == pytest.approx(explained["total"])

    quoted = pl.read_csv("calibration/desk/quotes-2026-01-15.csv")[[3, 20]].with_columns(quantity=pl.Series([10, -4]))
    rows = quoted.select("contract", "type", "strike", "quantity")
    pl.concat([rows, rows[:1].with_columns(pl.col("strike") + 0.01)]).write_csv("quoted.csv")
    unquoted = table(run(capsys, "price", "thursday", "quoted.csv")[1])["model_price"][2]
    at_market = json.loads(run(capsys, "risk", "thursday", "quoted.csv")[1])["market_value"]
    assert at_market == pytest.approx(quoted["price"].dot(quoted["quantity"]) + 10 * unquoted, abs=1e-9)
    quotes, curve = pl.read_csv("calibration/desk/quotes-2026-01-16.csv"), pl.read_csv("friday/curve.csv")
    assert curve["contract", "price"].rows() == quotes["contract", "forward"].unique(maintain_order=True).rows()
    np.testing.assert_allclose(later.discount[:6], np.exp(-0.04 * later.expiry[:6]))


@pytest.mark.usefixtures("unoptimised")
def test_a_folder_serves_only_the_rows_that_give_nothing(capsys, tmp_path):
    fit = folder_of(tmp_path / "fit", FLAT, TODAY, PRICES, 0.05)
    book = "expiry,delivery,forward,rate,strike,type\n2026-05-15,2026-05-20,,,70,call\n"
    book = saved(tmp_path, book + "2026-05-15,2026-05-20,75,0,70,call\n2026-05-15,2032-01-01,60,,70,call\n")
    years, forward = 88 / 365, np.array([PRICES[3], 75, 60])
    expected = np.exp(-years * np.array([0.05, 0, 0.05])) * black_call(forward, 70, 0.3 * np.sqrt(years))
    np.testing.assert_allclose(table(run(capsys, "price", fit, book)[1])["model_price"], expected, atol=1e-6)
    found = table(run(capsys, "price", fit, book, "--rate", 0)[1])["model_price"][0]
    assert found == pytest.approx(expected[0] * np.exp(0.05 * years))
    assert json.loads(run(capsys, "risk", fit, book)[1])["delta_ladder"][-1]["delivery"] == "2032-01-01"
    assert "is also an input" in run(capsys, "price", fit, book, "-o", fit / "curve.csv")[2]


def test_futures_as_people_write_them(caplog, tmp_path):
    def read(text):
        return jaxfwd.read_options(saved(tmp_path, text), date="2026-01-15", rate=0.05)

    by_type = read("contract,expiry,type,strike,forward\nCLM26,,Future,,70\nCLM26,2026-05-01,C,70,70\nNGG26,,F,,3\n")
    by_product = read("Product,delivery,forward\nFutures,2026-06-01,-5\n")
    assert by_type.product.tolist() == ["future", "vanilla", "future"] and by_product.product.tolist() == ["future"]
    assert jaxfwd.price(FLAT, by_type).value[::2].tolist() == [70, 3]
    shifted = jaxfwd.Model(FLAT.loadings, FLAT.covariance, shift=30)
    found = jaxfwd.greeks(shifted, jaxfwd.Options.from_frame(by_product.to_frame())).to_frame().row(0)
    assert found == (-5, 0, "ok", 1, 0, 0, 0, 0, 0, 0, 0, 1)
    assert jaxfwd.price(FLAT, read("product,contract,forward\nfuture,CLF26,70\n")).reasons == ["expired"]
    assert read("product,expiry,forward,strike,type\nfuture,1,70,65,put\n").product.tolist() == ["vanilla"]
    assert "is called a future, but has a strike" in caplog.text
    with pytest.raises(jaxfwd.InputError, match="row 3, column strike"):
        read("product,contract,forward,strike,type\nfuture,CLM26,70,,\n,CLM26,70,,call\n")
    quotes = jaxfwd.Quotes(by_type, price=[70, 4, 3])
    assert quotes.set_aside.tolist() == ["not an option", "", "not an option"]


def test_lots_take_the_size_of_their_contract(capsys, tmp_path):
    sizes = {"NGM26": 1e4, "HOM26": 42e3, "DEBM Mar-26": 743, "DEBQ Q4 26": 2209, "DEBY Cal 28": 8784}
    rows = [f"future,{code},70,2,,,sell" for code in sizes] + ["future,CLM26,70,2,500,,buy", "future,CLM26,70,2,,7,buy"]
    book = saved(tmp_path, "\n".join(["product,contract,forward,lots,contract_size,quantity,side", *rows]))
    found = jaxfwd.read_options(book, date="2026-01-15").quantity
    assert found.tolist() == [*(-2 * size for size in sizes.values()), 1000, 7]
    strip = saved(tmp_path, "product,contract,forward,lots\nfuture,CL Q3 26,70,2\n")
    status, _, messages = run(capsys, "risk", "bns", strip, "--date", "2026-01-15")
    assert status == 2 and "row 2, column lots" in messages and "add a contract_size" in messages


@pytest.mark.usefixtures("unoptimised")
def test_under_a_flat_volatility_blacks_greeks_are_the_models(capsys, tmp_path):
    book = "\n".join(line for line in BOOK.splitlines() if not line.startswith(("swap", "spread")))
    book += f"\n,2026-05-15,2026-05-20,,,,,{PRICES[3]},call,,1"
    found = table(run(capsys, "price", *flags_for(tmp_path, FLAT, PRICES, book), "--greeks")[1])
    assert found["black_delta"][2] is None
    plain, average = found[[0, 1, 4, 5]], found.row(3, named=True)
    for name in ("delta", "gamma", "vega", "theta"):
        np.testing.assert_allclose(plain[f"black_{name}"], plain[name], rtol=1e-5)
    own = [average["delta"] + average["delta2"], average["vega"], average["theta"]]
    assert [average[f"black_{name}"] for name in ("delta", "vega", "theta")] == pytest.approx(own, rel=3e-3)


def test_a_spread_has_bacheliers_greeks(capsys, tmp_path):
    book = "\n".join(BOOK.splitlines()[:5:4])
    found = table(run(capsys, "price", *flags_for(tmp_path, MODEL, PRICES, book), "--greeks")[1]).row(0, named=True)
    root, discount = np.sqrt(88 / 365), np.exp(-0.04 * 88 / 365)
    distance = (found["forward"] - found["forward2"] - 1.5) / (found["model_vol"] * root)
    expected = discount * norm.cdf(distance), discount * norm.pdf(distance) * root / 100
    assert (found["black_delta"], found["black_vega"]) == pytest.approx(expected)


def test_explain_takes_its_steps_in_order_for_every_product(capsys, tmp_path):
    later_prices = PRICES * np.linspace(1.01, 1.003, len(PRICES))
    other = eqx.tree_at(lambda m: (m.loadings.level, m.loadings.amplitude), MODEL, replace_fn=lambda each: 1.03 * each)
    first = folder_of(tmp_path / "first", MODEL, TODAY, PRICES, 0.04)
    steps = [(MODEL, PRICES, 0.04), (MODEL, later_prices, 0.045), (other, later_prices, 0.045)]
    folders = [folder_of(tmp_path / str(at), model, "2026-02-17", *rest) for at, (model, *rest) in enumerate(steps)]
    book = saved(tmp_path, BOOK + ",2026-02-17,2026-02-20,,,,,69,call,,1000\n", "book.csv")
    # Ten fixings were made, and the eleventh is the first day's front future.
    fixed = saved(tmp_path, book.read_text().replace(",69,71", f",{(690 + PRICES[0]) / 11},71"), "later.csv")
    values = [value_of(capsys, first, book), *(value_of(capsys, folder, fixed) for folder in folders)]
    status, output, _ = run(capsys, "explain", first, folders[-1], book, "--by", "product")
    found = json.loads(output)
    assert status == 0 and found["total"] == pytest.approx(values[-1] - values[0], abs=1e-4)
    assert [found[name] for name in STEPS] == pytest.approx(np.diff(values), abs=1e-4)
    for name, part in found["subtotals"].items():
        # An option's last day is far from linear, and the move of the curve changes the vegas of these two.
        for step, miss in zip(STEPS[: {"": 0, "digital": 2, "average": 2}.get(name)], (0.04, 0.04, 0.1)):
            assert part["predicted"][step] == pytest.approx(part[step], rel=miss), (name, step)


@pytest.mark.usefixtures("unoptimised")
def test_an_option_that_expires_in_between_counts_at_its_payoff(capsys, tmp_path):
    first = folder_of(tmp_path / "first", FLAT, TODAY, PRICES, 0.04)
    later = folder_of(tmp_path / "later", FLAT, "2026-02-19", PRICES + 2, 0.04)
    book = saved(tmp_path, "expiry,delivery,strike,type\n2026-02-17,2026-02-20,69,call\n")
    found = json.loads(run(capsys, "explain", first, later, book)[1])
    assert found["later_value"] == pytest.approx(PRICES[0] + 2 - 69) and found["status"] == "ok"

    rolled = folder_of(tmp_path / "rolled", FLAT, "2026-02-23", PRICES[1:] + 3, 0.04, LAST_TRADES[1:])
    status, output, messages = run(capsys, "explain", first, rolled, book)
    found = json.loads(output)
    assert (status, found["status"]) == (3, "forward_estimated") and "first row 2" in messages
    assert found["later_value"] == pytest.approx(PRICES[0] + 3 - 69)
    assert "swap them" in run(capsys, "explain", later, first, book)[2]
    assert "is not a fit's folder" in run(capsys, "explain", first / "model.json", later, book)[2]


@pytest.mark.usefixtures("unoptimised")
def test_an_option_that_expired_on_the_first_day_stays_as_it_was(tmp_path):
    first, later = (folder_of(tmp_path / str(at), FLAT, TODAY + at * ONE_DAY, PRICES + 2 * at, 0.04) for at in (0, 1))
    found = jaxfwd.explain(
        first, later, {"expiry": [str(TODAY)], "delivery": ["2026-02-20"], "strike": [69], "type": ["call"]}
    )
    assert (found.value, found.total, found.unexplained) == pytest.approx((PRICES[0] - 69, 0, 0))


@pytest.mark.parametrize(
    "text", ["years,rate\n2,0.05\n1,0.03", f"Date;Discount\n16.02.2027;{np.exp(-0.03)}\n16.02.2028;{np.exp(-0.1)}"]
)
def test_a_discount_curve_is_linear_in_its_rates(tmp_path, text):
    book = {"expiry": [0.5, 1.5, 3], "forward": [70.0] * 3, "strike": [70] * 3, "type": ["call"] * 3}
    found = jaxfwd.read_options(book, date=TODAY, rates=saved(tmp_path, text, "rates.csv")).discount
    np.testing.assert_allclose(found, np.exp(-np.array([0.5 * 0.03, 1.5 * 0.04, 3 * 0.05])))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("years,rate\n1,0.03\n2,4.5", "row 3, column rate.*0.03 for 3%"),
        ("years,rate\n1,0.03\n1,0.04", "row 3, column years.*repeats"),
        ("years,discount\n1,97", "row 2, column discount"),
        ("date,rate\n2025-01-01,0.03", "row 2, column date.*not before"),
    ],
)
def test_a_bad_discount_curve_is_refused(tmp_path, text, message):
    book = {"expiry": [1], "forward": [70.0], "strike": [70], "type": ["call"]}
    with pytest.raises(jaxfwd.InputError, match="rates.csv, " + message):
        jaxfwd.read_options(book, date=TODAY, rates=saved(tmp_path, text, "rates.csv"))


def test_risk_on_a_terminal_is_one_screen(capsys, tmp_path, monkeypatch):
    rows = [f"future,{day},,,{at + 1}" for at, day in enumerate(LAST_TRADES)]
    flags = flags_for(tmp_path, MODEL, PRICES, "\n".join(["product,delivery,strike,type,quantity", *rows]))
    value = json.loads(run(capsys, "risk", *flags)[1])["value"]
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    lines = run(capsys, "risk", *flags)[1].splitlines()
    assert len(lines) < 40 and lines[0].split() == ["Value", f"{value:,.0f}"] and "and 36 smaller" in lines
    run(capsys, "risk", *flags, "-o", tmp_path / "risk.json")
    assert json.loads((tmp_path / "risk.json").read_text())["value"] == value
