"""The table of listed products, with a user's own TOML file on top."""

import dataclasses
import datetime
import functools
import os
import re
import tomllib
from collections.abc import Callable
from importlib import resources
from typing import Any

from jaxfwd.errors import InputError
from jaxfwd.io.tables.text import encoding_of, read_bytes
from jaxfwd.market import holidays
from jaxfwd.market.listed import MONTH_CODES, WEEKDAY_NAMES, Future, Listed, Option, Rule

HOW_TO_ADD = "describe it in a file for --products"
_MAX_BYTES = 1 << 20
_Check = tuple[Callable[[Any], object], str]
_Entries = dict[str, tuple[dict[str, Any], str]]


def _whole(least: int, most: int) -> _Check:
    return lambda value: type(value) is int and least <= value <= most, f"a whole number from {least} to {most}"


def _one_of(*choices: object) -> _Check:
    return lambda value: value in choices, f"one of {', '.join(map(str, choices))}"


_TEXT: _Check = (lambda value: isinstance(value, str) and value, "text in quotes")
_POSITIVE: _Check = (lambda value: type(value) in (int, float) and 0 < value < 1e12, "a positive number")
_RULE: _Check = (lambda value: isinstance(value, dict), "a rule such as { month = -1, day = 25, back = 3 }")
_CHECKS: dict[str, _Check] = {
    "commodity": _TEXT,
    "option": _TEXT,
    "underlying": _TEXT,
    "follows": _TEXT,
    "aliases": (lambda value: isinstance(value, list) and all(map(_TEXT[0], value)), "a list of symbols"),
    "calendar": (lambda value: isinstance(value, str) and holidays.is_known(value.lower()), holidays.EXAMPLES),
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


def _future(symbol: str, entry: dict[str, Any], where: str) -> Future:
    future = Future(symbol, **_checked(Future, {"commodity": symbol} | entry, where))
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
        rule = fields["expiry"]
        if fields["follows"].underlying != future or not all(
            each.day or each.week for each in (rule, rule.january or rule)
        ):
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
    return {symbol.upper(): (entry, f"{path}, {symbol}") for symbol, entry in entries.items()}


@functools.lru_cache(8)
def _listed(own: str, path: str) -> Listed:
    shipped = resources.files("jaxfwd.market").joinpath("listed.toml").read_text(encoding="utf-8")
    entries = _entries(shipped, "listed.toml") | _entries(own, path)
    futures = {symbol: _future(symbol, *entry) for symbol, entry in entries.items() if "underlying" not in entry[0]}
    options = {name: _option(name, *entry, futures, entries) for name, entry in entries.items() if name not in futures}
    products: Listed = {**futures, **options}
    return {**{alias: product for product in products.values() for alias in product.aliases}, **products}


def read_listed(path: str | os.PathLike | None = None) -> Listed:
    if not (path := path or os.environ.get("JAXFWD_PRODUCTS")):
        return _listed("", "")
    content = read_bytes(path, _MAX_BYTES)
    return _listed(content.decode(encoding_of(content, path)), str(path))
