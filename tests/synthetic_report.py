"""A synthetic settlement report in CME's layout. Its prices are Black's, at a flat volatility."""

import numpy as np
from helpers import black_call

TODAY, RATE, VOL = np.datetime64("2026-02-17"), 0.04, 0.35
HEAD = """\
         FINAL PRE-CLEARING PRICES AS OF 02/17/26 06:00 PM (CST)
MTH/                 ---- DAILY ---                        PT                     -------  PRIOR  DAY  -------
STRIKE     OPEN      HIGH      LOW       LAST      SETT    CHGE     EST.VOL       SETT         VOL         INT
"""
TOTALS = f"TOTAL{'EST.VOL':>70}{'VOLUME':>23}{'OPEN INT':>12}\nTOTAL{'12':>70}\n"
# Worked out by hand from the rules: the future's price and last trade, and its option's expiry.
GAS = {
    "JLY26": (3.412, "2026-06-26", "2026-06-25"),
    "AUG26": (3.487, "2026-07-29", "2026-07-28"),
    "DEC26": (4.305, "2026-11-25", "2026-11-24"),
}
OIL = {"JUN26": (63.15, "2026-05-19", "2026-05-14"), "JLY26": (62.9, "2026-06-22", "2026-06-16")}


def row(label, price, high="----"):
    return f"{label:<6}{'----':>9}{high:>11}{'----':>9}{'----':>10}{price:>10}{'UNCH':>8}{price:>23}\n"


def block(title, rows, totals=TOTALS):
    return f"{title}\n{''.join(row(*each) for each in rows)}{totals}"


def smile(symbol, month, forward, expiry, scale, strikes):
    years = (np.datetime64(expiry) - TODAY).astype(int) / 365
    calls = black_call(forward, strikes / scale, VOL * np.sqrt(years))
    for side, values in (("CALL", calls), ("PUT", calls - forward + strikes / scale)):
        prices = [f"{price:.4f}".lstrip("0") for price in np.exp(-RATE * years) * values]
        yield block(f"{symbol} {month} Synthetic Option {side}", zip(map(str, strikes), prices))


def report():
    parts = [block("7A JUN26 Synthetic Spread CALL", [("-25", ".61", ".62B"), ("50", ".12"), ("900", "CAB")])]
    # A product that did not trade has no totals.
    parts += [block("CAY SYNTHETIC CS1", [("JUN26", ".00")], totals="")]
    parts += [block("CL Synthetic Oil Futures", [(month, f"{each[0]:.2f}") for month, each in OIL.items()])]
    for month, (forward, _, expiry) in GAS.items():
        parts += smile("LN", month, forward, expiry, 1000, np.arange(2750, 5001, 250))
    for month, (forward, _, expiry) in OIL.items():
        parts += smile("LO", month, forward, expiry, 100, np.arange(5000, 8001, 500))
    parts += [block("NG Synthetic Gas Futures", [(month, f"{each[0]:.3f}") for month, each in GAS.items()])]
    parts += [block("XO JUN26 Synthetic Unlisted Option PUT", [("61", "2.05")])]
    return HEAD + "".join(parts) + "*** END OF REPORT ***\n"
