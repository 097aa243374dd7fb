"""What desks call sides, products and their terms, so that none of them is passed over."""

import re

from jaxfwd.market.commodities import commodity_words

SIDES = dict.fromkeys("buy b bought bot buyer purchase long l kauf achat +1 1 bto btc".split(), 1)  # noqa: SIM905
SIDES |= dict.fromkeys("sell s sold sld seller sale short write verkauf vente -1 sto stc".split(), 0)  # noqa: SIM905
SIDES |= {f"{side} to {what}": SIDES[side] for side in ("buy", "sell") for what in ("open", "close")}
SIDES["sell short"] = 0

STYLES = dict.fromkeys(("european", "euro", "eur", "eu", "e", "asian"), 0) | dict.fromkeys(
    ("american", "amer", "am", "a"), 1
)
PREMIUM_STYLES = dict.fromkeys(("upfront", "up front", "equity", "equity style", "equity-style", "premium"), 0)
PREMIUM_STYLES |= dict.fromkeys(("margined", "futures", "future", "futures style", "futures-style", "future style"), 1)
BLANKS = ("", "nan", "none", "nat", "<na>")
FUTURE_WORDS = ("future", "futures", "fut", "futs")
# Each pattern is searched for in `words_of` a cell.
_SYNONYMS = {
    "average": r"asians?|asiatisch\w*|apos?|tapos?|avg|averag(e|es|ing)|avro",
    "digital": r"digitals?|digi|binary|binaries|(cash|all) or nothing",
    "spread": r"spreads?|csos?",
    "swap": r"^swaps?( options?)?$",
    "swaption": r"swaptions?",
}
BARRIERS = r"barriers?|knock\w*|k[io]|rk[io]|(up|down) (and )?(in|out)"
# Another payoff on the same row.
_EXOTIC = (
    rf"{BARRIERS}|d[kn][iot]|(one|no|double) ?touch|touch|look ?backs?"
    r"|(average|avg|floating) strike|geometric|asset or nothing|bermud\w+|canary|quantos?|compo|compound|chooser"
    r"|cliquets?|ratchets?|swing|baskets?|rainbow|(best|worst) of|(ac|de)cumulators?|accruals?|tar[fn]s?"
    r"|extend[ai]ble|cancell?able|callable|autocall\w*|forward start\w*|parisian|shout|capped|leveraged|exotics?"
    r"|variance|crack|spark|dark|crush|heat rate|gap"
)
# Spreads across two commodities.
MARGINS = r"(?i)\b(cracks?|spark|dark|crush|heat[ _-]?rate)\b"
# Several options. A desk may well give this name to each of their rows, but not as the row's own product.
_STRATEGY = (
    r"straddles?|strangles?|collars?|fences?|butterfl\w+|fly|condors?|seagulls?|risk ?reversals?|(three|3) ?ways?"
    r"|(call|put|bull|bear|ratio|vertical|diagonal) ?spreads?|^(caps?|floors?)$"
)
_PLAIN = (
    r"(plain ?)?vanilla|plain|standard|regular|normal|simple|single|outright|listed|exchange|traded|otc|cleared"
    r"|physical|financial|cash|settled|futures?|fut|forwards?|equity|premium|margined|style|options?|opt|fop|oof|on|price"
    r"|in|out|calls?|puts?|c|p|long|short|european|euro|eur|eu|e|american|amer|am|a|na|nan|none|n|null"
    r"|(dai|week|month|quarter|year)ly|day|week|month|quarter|season|year|cal|calendar|strip|serial|dated|base|peak|off|load"
)
_SIZE = re.compile(
    r"qty|quant(?!o)|position|^(net|open|total)?pos$|size|volume|amount|notional|nominal|units|lots?$|contracts|holding"
    r"|^(long|short|bought|sold|buys?|sells?|net)$|menge|anzahl|^(mwh?|bbls?|barrels|mmbtus?|tonnes|bushels|ounces)$"
)
_UNITS = {
    "": r"|units?|net|signed",
    "lots": r"lots?|contracts?|mw",
    "bbl": r"bbls?|barrels?",
    "mmbtu": r"mmbtus?|dth",
    "gal": r"gal|gallons?",
    "oz": r"(troy ?)?(oz|ounces?)",
    "bu": r"bu|bushels?",
    "mwh": r"mwh",
    "t": r"m?t|tonnes?",
    "therm": r"th|therms?",
    "lb": r"lbs?|pounds?",
}
_NO_SIZE = re.compile(r"bid|ask|tick|price|id$|type|date|value|limit|^(contract|lot)size$")
# These are searched for in a header without its spaces and signs.
_FURTHER_TERM = re.compile(
    r"knock|barrier|rebate|trigger|touch|lookback|quanto|gearing|leverage|participation|bermud|cliquet"
    r"|^(k[io]|cap|floor)(level|price|strike|type)?$|^(is)?(asian|digital|binary|exotic)(flag)?$|payout|^cashamount$"
    r"|^(strike|strikeprice|k|expiry|type|quantity|qty)[2-4]$|^(second|upper|lower|high|low|call|put)strike$"
    r"|^(contract|delivery|forward|leg|commodity|ratio)[34]$|^exercise(dates|schedule)$"
    r"|^(averag(e|ing)|avg|fixings?|asian)(period|window|dates?|days|freq\w*|method|type|count|start\w*|from)?$"
)
_NOT_A_TERM = {"average", "avg"}
# The other products' names have looser meanings in a mere label.
_NAMED_BY_LABELS = ("average", "digital", "swaption")


def words_of(cell: str) -> str:
    """In lower case, with one space for any other sign and between the words of `KnockOut`."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", cell).lower()))


def _search(pattern: str, words: str) -> str:
    return found[0] if (found := re.search(rf"\b({pattern})\b", words)) else ""


def _rest(words: str, *patterns: str) -> str:
    return re.sub(rf"\b({'|'.join(patterns)}|\d+)\b", "", words).strip()


def exotic_in(words: str) -> str:
    return _search(_EXOTIC, words)


def strategy_in(words: str) -> str:
    return _search(_STRATEGY, words)


def products_named_in(words: str, is_label: bool) -> list[str]:
    names = _NAMED_BY_LABELS if is_label else _SYNONYMS
    return [name for name in names if _search(_SYNONYMS[name], words)]


def only_describes_an_option(words: str) -> bool:
    return not _rest(words, _EXOTIC, *_SYNONYMS.values(), _PLAIN)


def names_a_commodity(words: str) -> bool:
    return bool(commodity_words(words) or _search("energy|metals?|commodity|grains?", words))


def load_in(words: str) -> str:
    """`"base"`, `"peak"`, `"off-peak"` or a blank."""
    found = _search(r"(off ?)?peak(load)?|base(load)?", words)
    return "off-peak" if found.startswith("off") else found[:4]


def unit_in(word: str) -> str | None:
    """`None` for a unit that is not known, such as barrels a day or thousands. A megawatt is a lot of power."""
    return next((unit for unit, pattern in _UNITS.items() if re.fullmatch(rf"(in )?({pattern})", word.lower())), None)


def could_be_size(header: str) -> bool:
    name = words_of(header).replace(" ", "")
    bare = words_of(re.sub(r"[(\[].*", "", header)).replace(" ", "")
    return bool(_SIZE.search(bare) or _SIZE.search(name)) and not _NO_SIZE.search(bare)


def is_further_term(header: str) -> bool:
    """Whether a column of this name, if it is filled, makes an option another contract."""
    name = words_of(header).replace(" ", "")
    return bool(_FURTHER_TERM.search(name)) and name not in _NOT_A_TERM


def is_filled(header: str, cell: str) -> bool:
    """A zero or a no leaves the contract as it is, and so does a ratio of 1."""
    neutral = r"1(\.0*)?|100 ?%" if re.search("gearing|leverage|participation", header, re.I) else r"0([.,]0*)?"
    return not re.fullmatch(rf"{neutral}|[-–—]*|n|no|nein|false|f|none|null|nan?|nat|n/a|<na>", cell.strip(), re.I)
