"""The table of listed products, with a user's own TOML file on top."""

import dataclasses
import datetime
import functools
import itertools
import os
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxfwd.errors import InputError
from jaxfwd.market import holidays
from jaxfwd.market.listed import MONTH_CODES, WEEKDAY_NAMES, Future, Listed, Option, Rule

HOW_TO_ADD = "describe it in a file for --products"
_Check = tuple[Callable[[Any], object], str]
_Entries = dict[str, tuple[dict[str, Any], str]]


def _whole(least: int, most: int) -> _Check:
    return lambda value: type(value) is int and least <= value <= most, f"a whole number from {least} to {most}"


def _one_of(*choices: object) -> _Check:
    return lambda value: value in choices, f"one of {', '.join(map(str, choices))}"


_TEXT: _Check = (lambda value: isinstance(value, str) and value, "text in quotes")
_POSITIVE: _Check = (lambda value: type(value) in (int, float) and 0 < value < 1e12, "a positive number")
_RULE: _Check = (lambda value: isinstance(value, dict), "a rule such as { month = -1, day = 25, back = 3 }")
_CALENDAR: _Check = (lambda value: isinstance(value, str) and holidays.is_known(value.lower()), holidays.EXAMPLES)
_CHECKS: dict[str, _Check] = {
    "commodity": _TEXT,
    "option": _TEXT,
    "underlying": _TEXT,
    **dict.fromkeys(("follows", "like", "unit", "currency"), _TEXT),
    **dict.fromkeys(("average", "rolls_on_last_day"), (lambda value: isinstance(value, bool), "true or false")),
    "flow": _one_of("hour", "day"),
    "load": _one_of("base", "peak"),
    "premium_style": _one_of("upfront", "margined"),
    "symbol_scale": _POSITIVE,
    "fixing_calendar": _CALENDAR,
    "aliases": (lambda value: isinstance(value, list) and all(map(_TEXT[0], value)), "a list of symbols"),
    "calendar": _CALENDAR,
    "months": (lambda value: isinstance(value, str) and re.fullmatch(f"[{MONTH_CODES}]+", value), 'like "HKNUZ"'),
    "since": (lambda value: type(value) is datetime.date, "a date without quotes"),
    "strike_scale": _POSITIVE,
    "size": _POSITIVE,
    "exercise": _one_of("european", "american"),
    "period": (lambda value: type(value) is int and value in (1, 3, 12), "1, 3 or 12"),
    "ahead": _whole(0, 120),
    "spread": _whole(1, 120),
    "last_trade": _RULE,
    "expiry": _RULE,
    "january": _RULE,
    "month": _whole(-24, 24),
    "day": _whole(1, 31),
    "week": _whole(1, 5),
    "back": _whole(0, 60),
    "weekday": _one_of(*WEEKDAY_NAMES),
    "avoid": _one_of("eve", "year-end"),
}


def _checked(kind: type, entry: dict[str, Any], where: str) -> dict[str, Any]:
    keys = [field.name for field in dataclasses.fields(kind) if field.name != "symbol"]
    for key, value in entry.items():
        if key not in keys:
            raise InputError(f"{where}: has no key {key!r}; choose from {', '.join(keys)}")
        if not _CHECKS[key][0](value):
            raise InputError(f"{where}.{key}: must be {_CHECKS[key][1]}, but is {value!r}")
    if "week" in entry and not {"weekday"} <= entry.keys() <= {"week", "weekday", "month"}:
        raise InputError(f'{where}: a week takes a weekday and at most a month, as {{ week = 2, weekday = "friday" }}')
    return entry | {
        key: Rule(**_checked(Rule, value, f"{where}.{key}"))
        if isinstance(value, dict)
        else tuple(map(str.upper, value))
        for key, value in entry.items()
        if isinstance(value, dict | list)
    }


def _future(symbol: str, entry: dict[str, Any], where: str, entries: _Entries) -> Future:
    if isinstance(like := entry.get("like"), str):
        if like.upper() not in entries or {"like", "underlying"} & entries[like.upper()][0].keys():
            raise InputError(f"{where}.like: {like!r} must be a listed future that is like no other")
        entry = {"commodity": like.upper()} | entries[like.upper()][0] | {"aliases": []} | entry
    usual = {"commodity": symbol} | ({"flow": "hour"} if "period" in entry else {})
    future = Future(symbol, **_checked(Future, usual | entry, where))
    rule = future.last_trade
    if not (rule.day and (rule.january or rule).day and not future.period if rule else future.period):
        raise InputError(f"{where}: a future needs either a last_trade with a day, or a period")
    return future


def _option(symbol: str, entry: dict[str, Any], where: str, futures: dict[str, Future], entries: _Entries) -> Option:
    fields = _checked(Option, entry, where)
    if (future := futures.get(fields["underlying"].upper())) is None:
        raise InputError(f"{where}.underlying: {fields['underlying']!r} is not a listed future; add it too")
    if "expiry" not in fields:
        raise InputError(f"{where}: an option needs an expiry, such as {{ back = 3 }}")
    fields["underlying"] = future
    if leader := fields.get("follows", "").upper():
        if leader in futures or leader not in entries or "follows" in entries[leader][0]:
            raise InputError(f"{where}.follows: {leader!r} must be a listed option that follows no other")
        fields["follows"] = _option(leader, *entries[leader], futures, entries)
        rule, is_alike = fields["expiry"], fields["follows"].underlying.commodity == future.commodity
        if not (is_alike and all(each.day or each.week for each in (rule, rule.january or rule))):
            raise InputError(f"{where}: needs the underlying of {leader}, and an expiry with a day or a week")
    return Option(symbol, **fields)


def _entries(text: str, path: str) -> _Entries:
    try:
        entries = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: is not valid TOML: {error}") from None
    for symbol, entry in entries.items():
        if not isinstance(entry, dict):
            raise InputError(f"{path}: {symbol} stands outside any product; put a line such as [CL] above it")
    found = {symbol.upper(): (entry, f"{path}, {symbol}") for symbol, entry in entries.items()}
    for symbol in [*found]:
        if "weeklies" in found[symbol][0]:
            found |= _weeklies(symbol, *found[symbol])
    return found


def _weeklies(symbol: str, entry: dict[str, Any], where: str) -> _Entries:
    """An option without its `weeklies`, and then five of them for each weekday. A `#` stands for the week."""
    entry, found = dict(entry), {}
    if not (
        isinstance(patterns := entry.pop("weeklies"), dict) and all("#" in str(each) for each in patterns.values())
    ):
        raise InputError(f'{where}.weeklies: must be symbols by weekday, such as {{ friday = "LO#" }}')
    for (weekday, pattern), week in itertools.product(patterns.items(), range(1, 6)):
        own, *aliases = str(pattern).upper().replace("#", str(week)).split()
        rule = {"week": week, "weekday": weekday}
        found[own] = entry | {"follows": symbol, "expiry": rule, "aliases": aliases}, where
    return {symbol: (entry, where)} | found


@functools.lru_cache(8)
def _listed(own: str, path: str) -> Listed:
    shipped = Path(__file__).with_name("listed.toml").read_text(encoding="utf-8")
    entries = _entries(shipped, "listed.toml") | _entries(own, path)
    futures = {name: _future(name, *entry, entries) for name, entry in entries.items() if "underlying" not in entry[0]}
    options = {name: _option(name, *entry, futures, entries) for name, entry in entries.items() if name not in futures}
    products = Listed(futures | options)  # type: ignore[operator]
    return Listed(products | {alias: each for each in products.values() for alias in each.aliases} | products)


def products_path(path: str | os.PathLike | None) -> str:
    return str(path or os.environ.get("JAXFWD_PRODUCTS") or "")


def read_listed(path: str | os.PathLike | None = None) -> Listed:
    try:
        return _listed(Path(path).read_text("utf-8-sig") if (path := products_path(path)) else "", path)
    except (OSError, UnicodeError) as error:
        raise InputError(f"{path}: cannot be read ({error}); check the path, and that it is saved as UTF-8") from None
