"""Recognising columns by the names that exchanges, vendors and people give them."""

import functools
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence

from jaxfwd.errors import InputError

_SIZES = ("quantity", "qty", "position", "pos", "lots", "contracts")
# Earlier names win, so that a settlement price is preferred to the last trade.
ALIASES = {
    "expiry": "expirydate expiration expirationdate optionexpiry expdate exercisedate timetoexpiry maturity",
    "days_to_expiry": "dte dtm daystoexpiration daystomaturity daystoexp daysleft expirydays tenordays days",
    "delivery": "deliverystart deliverydate deliverystartdate deliverymonth contractmonth futureexpiry",
    "delivery_end": "deliveryenddate",
    "valuation_date": "tradedate tradingdate tradingday quotedate asofdate asof businessdate pricedate date",
    "date": "valuationdate tradedate tradingdate tradingday quotedate asofdate businessdate pricedate dates "
    "timestamp time",
    "forward": "forwardprice fwd futuresprice futureprice underlyingprice underlyingsettle future futures underlying",
    "strike": "strikeprice exerciseprice",
    "type": "optiontype putcall callput putorcall callorput cpflag cp pc right side",
    "discount": "discountfactor df",
    "rate": "interestrate riskfreerate",
    "price": "settlementprice settleprice settlement settle premium optionprice mid midprice close last lastprice",
    "implied_vol": "impliedvolatility iv ivol impvol vol volatility",
    "normal_vol": "normalvolatility bacheliervol bacheliervolatility normalimpliedvol impliednormalvol normaliv",
    "trade_price": "dealprice entryprice",
    "bid": "bidprice",
    "ask": "askprice offer",
    "weight": "",
    "quantity": "qty position",
    "lots": "contracts numberofcontracts numberoflots",
    "contract_size": "lotsize",
    "multiplier": "contractmultiplier mult pointvalue",
    **{side: " ".join(f"{side}{size} {size}{side}" for size in _SIZES) for side in ("long", "short")},
    "unit": "uom unitofmeasure quantityunit qtyunit",
    "currency": "ccy currencyprimary pricecurrency curr",
    "load": "loadtype loadprofile loadshape profile",
    "premium_style": "margining marginstyle",
    "side": "buysell buyorsell sellbuy bs longshort longorshort ls direction action",
    "contract": "contractcode futurescode symbol ticker underlying future futures instrument month contract1 leg1 legs",
    "contract2": "secondcontract farcontract backmonth farmonth month2 leg2 underlying2 symbol2 ticker2 future2",
    "symbol": "",
    "product": "",
    "commodity": "commodity1",
    "commodity2": "secondcommodity",
    "ratio": "ratio1",
    "ratio2": "heatrate",
    "forward2": "fwd2 forwardprice2 secondforward",
    "delivery2": "seconddelivery deliverystart2 deliverydate2",
    "delivery_end2": "delivery2end",
    "average_start": "averagingstart avgstart averagestartdate averagingstartdate averagefrom firstfixing fixingstart",
    "fixed_average": "",
    "calendar": "",
    "exercise": "exercisestyle exercisetype optionstyle style optiontype type",
    "payment_date": "paydate paymentday payment cashsettlementdate settlementdate settledate",
}


@functools.lru_cache(4096)
def normalised(header: str) -> str:
    """Letters and digits alone, without a unit in brackets."""
    plain = unicodedata.normalize("NFKC", header).lower()
    return re.sub(r"[\W_]", "", re.sub(r"\(.*?\)|\[.*?\]", "", plain))


def recognised(
    headers: Sequence[str], fields: Sequence[str], chosen: Mapping[str, str], refused: Collection[tuple[str, int]] = ()
) -> dict[str, list[int]]:
    """For each field, the positions of the headers that fit it best. More than one is ambiguous."""
    found = {
        field: [place for place, header in enumerate(headers) if header.strip().lower() == name.strip().lower()]
        for field, name in chosen.items()
    }
    taken = {place for places in found.values() for place in places}
    named: dict[str, list[int]] = {}
    for place, header in enumerate(headers):
        if place not in taken:
            named.setdefault(normalised(header), []).append(place)
    for field in fields:
        aliases = [] if field in chosen else [normalised(field), *ALIASES.get(field, "").split()]
        for alias in filter(named.__contains__, aliases):
            if places := [place for place in named[alias] if (field, place) not in refused]:
                found[field] = places
                break
    return {field: places for field, places in found.items() if places}


def check_chosen(chosen: Mapping[str, str], fields: Sequence[str]) -> None:
    for field in chosen:
        if field not in fields:
            raise InputError(f"--column takes FIELD=HEADER, but {field!r} is no field; choose from {', '.join(fields)}")
