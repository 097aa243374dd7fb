"""Listed products against their exchanges' rules, and the sizes of positions. All prices here are synthetic."""

import json

import numpy as np
import pytest
from helpers import approx, black_call, constant_model, run, saved, table
from synthetic_report import HEAD, block

import jaxfwd
from jaxfwd import InputError

pytestmark = pytest.mark.usefixtures("unoptimised")

TODAY, FLAT = "2026-02-09", constant_model([[0.09]], [1.0], [0.0], [1.0])


def read(curve=None, **columns):
    return jaxfwd.read_options({"forward": 70.0, "strike": 70.0, "type": "call"} | columns, date=TODAY, curve=curve)


@pytest.mark.parametrize(
    ("code", "expiry", "month", "exercise", "lot"),
    [
        ("ML1H26", "2026-03-02", "2026-04", "american", 1000),
        ("NL3H26", "2026-03-17", "2026-05", "american", 1000),
        ("WL2 Mar-26", "2026-03-11", "2026-04", "american", 1000),
        ("XL4H6", "2026-03-26", "2026-05", "american", 1000),
        ("LO1J26", "2026-04-02", "2026-05", "american", 1000),
        ("LN2H26", "2026-03-13", "2026-04", "european", 10_000),
        ("ON4H26", "2026-03-27", "2026-05", "american", 10_000),
        ("G1MH26", "2026-03-02", "2026-04", "american", 100),
        ("OG1J26", "2026-04-02", "2026-06", "american", 100),
        ("1WGH26", "2026-03-04", "2026-04", "american", 10),
        ("ZC1H26", "2026-03-06", "2026-05", "american", 5000),
        ("OGF26", "2025-12-23", "2026-02", "american", 100),
        ("OGZ22", "2022-11-22", "2022-12", "american", 100),
        ("MCLM26", "2026-05-14", "2026-06", "european", 100),
        ("QMM26", "2026-05-14", "2026-06", "american", 500),
        ("QGM26", "2026-05-26", "2026-06", "european", 2500),
        ("BRNG27", "2026-12-23", "2027-02", "european", 1000),
    ],
)
def test_a_code_gives_the_listed_terms(code, expiry, month, exercise, lot):
    row = (
        jaxfwd.Options(valuation_date=TODAY, contract=code, forward=70, strike=70, lots=1).to_frame().row(0, named=True)
    )
    assert (str(row["expiry"]), row["contract"], row["exercise"], row["quantity"]) == (expiry, month, exercise, lot)


@pytest.mark.parametrize(
    ("symbol", "strike", "is_call"),
    [
        ("LOM6 C7000", 70, True),
        ("LNEM6 P3500", 3.5, False),
        ("OZCN6 C0450", 450, True),
        ("CLM6P 67.5 Comdty", 67.5, False),
        ("OGM26 2900C", 2900, True),
    ],
)
def test_an_options_whole_symbol(symbol, strike, is_call):
    options = jaxfwd.Options(valuation_date=TODAY, symbol=symbol, forward=70)
    assert (options.strike[0], options.is_call[0]) == (strike, is_call)
    with pytest.raises(InputError, match="differs from the symbol's"):
        jaxfwd.Options(valuation_date=TODAY, symbol=symbol, forward=70, type="put" if is_call else "call")


def test_a_weekly_must_be_on_the_future_beside_it():
    assert read(symbol="LO2H6 C7000", contract="CLJ26").expiry[0] == 32 / 365
    with pytest.raises(InputError, match="is CLK26, but LO2H6 C7000 is on CLJ26"):
        read(symbol="LO2H6 C7000", contract="CLK26")


def test_a_symbol_that_the_table_lacks_gives_no_terms():
    for columns in [{"symbol": "ZZ9", "contract": "CLM26"}, {"contract": "ZZM26"}]:
        with pytest.raises(InputError, match=r"column .*expiry.*ZZ.*--products"):
            read(**columns)
        options = read(**columns, expiry="2026-05-14", lots=2)
        assert not options.is_american[0]
        with pytest.raises(InputError, match=r"lots\[0\]: .*--products"):
            jaxfwd.risk(FLAT, options)
        assert read(**columns, expiry="2026-05-14", lots=2, contract_size=50).quantity[0] == 100
    with pytest.raises(InputError, match="TZT is not listed"):
        read(contract="TZT2 Comdty", expiry="2026-05-14")


def test_a_margined_premium_is_not_discounted():
    options = read(
        contract="BRNZ27", expiry=["", "2027-10-26", "2027-06-01", ""], premium_style=["", "", "", "upfront"], rate=0.04
    )
    np.testing.assert_allclose(options.discount, np.exp(-0.04 * options.expiry * [0, 0, 1, 1]))
    found = jaxfwd.greeks(FLAT, options[:1], ["rho"])
    assert (found.price.value[0], found.rho[0]) == (approx(black_call(70, 70, 0.3 * np.sqrt(options.expiry[0]))), 0)


def test_each_commodity_has_its_own_rates(tmp_path):
    parts = {name: jaxfwd.Commodity(FLAT.loadings) for name in ("CL", "BRN")}
    jaxfwd.save_model(jaxfwd.JointModel(parts, FLAT.covariance, fitted=jaxfwd.Fitted(TODAY)), tmp_path / "model.json")
    saved(tmp_path, "commodity,years,rate\nCL,1,0.04\nBRN,1,0\n", "rates.csv")
    book = {"contract": ["CLZ26", "BRNZ26"], "expiry": "2026-06-01", "forward": 70, "strike": 70, "type": "call"}
    np.testing.assert_allclose(jaxfwd.read_options(book, fit=tmp_path).discount, [np.exp(-0.04 * 112 / 365), 1])


def test_an_average_price_option_takes_its_products_days():
    curve = {"contract": ["CLM26", "CLN26", "CLQ26"], "price": [80.0, 70.0, 60.0]}
    options = jaxfwd.read_options({"contract": "AOK26", "strike": 20, "type": "call"}, date=TODAY, curve=curve)
    # May has 20 days on NYMEX, and June's future last trades on the thirteenth of them.
    assert jaxfwd.price(FLAT, options).value[0] == approx((13 * 80 + 7 * 70) / 20 - 20)


def test_a_swaption_weighs_its_months_by_what_they_deliver(tmp_path):
    def forward(root, dialect=None):
        curve = {"contract": [f"{root} {month}-27" for month in ("Jan", "Feb", "Mar")], "price": prices}
        book = {
            "contract": f"{root} Q1 27",
            "product": "swaption",
            "expiry": "2026-11-16",
            "strike": 80,
            "type": "call",
        }
        return jaxfwd.read_options(book, date=TODAY, curve=curve, dialect=dialect).forward[0]

    prices, entry = (
        [100.0, 90.0, 50.0],
        '[NBP]\nlast_trade = { month = -1, day = 31, back = 1 }\nflow = "day"\nsize = 1000\n',
    )
    assert forward("NBP", jaxfwd.Dialect(products=saved(tmp_path, entry, "own.toml"))) == approx(
        np.average(prices, weights=[31, 28, 31])
    )
    for root, weights in [("NG", [1, 1, 1]), ("DEBM", [744, 672, 743]), ("DEPM", [21, 20, 23])]:
        assert forward(root) == approx(np.average(prices, weights=weights)), root


@pytest.mark.parametrize(
    ("columns", "quantity"),
    [
        ({"Quantity": [3, -2], "Multiplier": 1000}, [3000, -2000]),
        ({"Qty [contracts]": [3, -2]}, [3000, -2000]),
        ({"Volume (bbl)": [3000, -2000]}, [3000, -2000]),
        ({"Net Lots": [3, -2]}, [3000, -2000]),
        ({"Quantity": [3, -2000], "UoM": ["Lots", "BBL"]}, [3000, -2000]),
        ({"Long Lots": [3, 1], "Short Lots": [None, 3]}, [3000, -2000]),
        ({"Long": [3, 0], "Short": [0, -2], "Multiplier": 1000}, [3000, -2000]),
        ({"Held": [3, -2]}, None),
        ({"Vol": [3000, 2000]}, None),
        ({"Bid Size": [5, 9], "Open Interest": 100}, [1, 1]),
        *(
            ({header: [3, 2]}, None)
            for header in ("Volume", "Notional", "Net Position", "Size", "Long", "Qty (kb)", "Quantity (t)")
        ),
    ],
)
def test_a_size_is_read_or_refused(columns, quantity):
    options = read(contract=["LOM26", "LOU26"], **columns)
    if quantity:
        assert options.quantity.tolist() == quantity
        return
    assert np.isnan(options.quantity).all() and jaxfwd.price(FLAT, options).ok.all()
    with pytest.raises(InputError, match=r"could be the size|not the unit of the price"):
        jaxfwd.risk(FLAT, options)


def test_a_frames_size_is_not_passed_over():
    with pytest.raises(InputError, match=r"Volume.*could be the size"):
        jaxfwd.risk(FLAT, jaxfwd.Options.from_frame({"expiry": 1.0, "forward": 70, "strike": 70, "Volume": 3}))


def test_the_rows_of_a_statement(tmp_path):
    def quantities(*rows):
        text = "\n".join(["label,contract,forward,strike,type,lots", *rows])
        return jaxfwd.read_options(saved(tmp_path, text), date=TODAY).quantity.tolist()

    rows = "TotalEnergies,CLM26,70,,,2", "Total hedge,CLM26,70,,future,-1", "A,LOM26,70,70,call,3"
    assert quantities(*rows, "Total,,,,,4", "Subtotal CLM26,,,,,1", ",Total CLM26,,,,1") == [2000, -1000, 3000]
    with pytest.raises(InputError, match=r"row 3, column label: .*a total or a position"):
        quantities(rows[0], "Total,CLM26,,,,2")
    for columns, message in [({"K": 70}, "no strike column"), ({"Asset Class": "STK"}, "neither a future")]:
        with pytest.raises(InputError, match=message):
            jaxfwd.read_options({"contract": "CLM26", "forward": 70, "lots": 1} | columns, date=TODAY)


def test_two_currencies_are_never_added(capsys, tmp_path):
    book = saved(tmp_path, "contract,forward,lots\nCLM26,70,2\nDEBM Jun-26,80,1\nCLZ26,60,1\n")
    status, _, errors = run(capsys, "risk", "bns", book, "--date", TODAY)
    assert status == 2 and "EUR and USD" in errors
    found = json.loads(run(capsys, "risk", "bns", book, "--date", TODAY, "--by", "currency")[1])
    assert "value" not in found
    assert {name: part["value"] for name, part in found["subtotals"].items()} == {"USD": 200_000, "EUR": 57_600}
    assert run(capsys, "scenarios", "bns", book, "--date", TODAY, "--forwards=0.1")[0] == 2


def test_cmes_dated_table(capsys, tmp_path):
    rows = ["2026-02-09,LO,LO,70,OOF,202606,2026-05-14,1,3.1", "2026-02-09,LO,LO,70,OOF,202606,2026-05-14,0,4.2"]
    text = "\n".join(
        [
            "BizDt,Sym,ID,StrkPx,SecTyp,MMY,MatDt,PutCall,SettlePrice",
            *rows,
            "2026-02-09,CL,CL,,FUT,202606,2026-05-19,,68.9",
        ]
    )
    found = table(run(capsys, "quotes", saved(tmp_path, text), "--symbol", "LO", "--rate", 0.04)[1])
    assert found.select("type", "strike", "forward", "price").rows() == [
        ("call", 70, 68.9, 3.1),
        ("put", 70, 68.9, 4.2),
    ]


def test_a_strike_that_is_printed_with_its_point_is_not_divided(tmp_path):
    text = (
        HEAD
        + block("NG Henry Hub Futures", [("JUN26", "3.4")])
        + block("LN JUN26 Option CALL", [("3.500", ".2"), ("4", ".1")])
    )
    assert jaxfwd.read_options(saved(tmp_path, text), rate=0.0).strike.tolist() == [3.5, 4]
