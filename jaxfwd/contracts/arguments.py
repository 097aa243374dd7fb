"""The columns that a book states, from the arguments of `Options` or from a file."""

import dataclasses
import functools
from collections.abc import Collection, Mapping

import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts import vocabulary
from jaxfwd.contracts.products.calls_and_puts import VANILLA
from jaxfwd.contracts.products.column import checked, field_names, products_of, with_fields
from jaxfwd.contracts.products.product import AbstractProduct
from jaxfwd.errors import InputError, RowError
from jaxfwd.market import columns
from jaxfwd.market.dates import as_dates, as_years, last_hours
from jaxfwd.market.frames import headers_of
from jaxfwd.market.labels import Labels, constant
from jaxfwd.market.schedule import distinct_rows
from jaxfwd.runtime.annotations import Frame
from jaxfwd.runtime.arrays import floats, is_traced

MAX_YEARS = 200
LEGS = ("", "2")
OPTION_TYPES = {"call": 1, "put": 0, "c": 1, "p": 0}
TIME_FIELDS = ("expiry", "delivery", "delivery_end", "delivery2", "delivery_end2", "average_start", "payment_date")
_CONCRETE = ("ratio", "ratio2", "contract_size")
NUMBER_FIELDS = ("strike", "forward", "discount", "rate", "quantity", "lots", "forward2", "fixed_average", *_CONCRETE)
NAME_FIELDS = ("symbol", "contract", "contract2", "commodity", "commodity2")
WORD_FIELDS = ("type", "side", "product", "calendar", "exercise", "premium_style", "currency", *NAME_FIELDS)
# The fields of built-in products, which `Options` takes as arguments too.
_OWN_NUMBERS, _OWN_WORDS = ("barrier",), ("barrier_type",)
_UNREAD_TERMS = {"side", "buy sell", "long short", "b s", "direction", "contract2", "style", "product", "exercise"}
_UNREAD_TERMS |= {"multiplier"}


@dataclasses.dataclass(frozen=True)
class Stated:
    """The `fields` that are given, with times in years from `today`. A blank is NaN or `""`."""

    today: np.ndarray
    fields: Mapping[str, Array | np.ndarray | Labels]

    def __contains__(self, name: str) -> bool:
        return name in self.fields

    def __or__(self, more: Mapping[str, Array | np.ndarray | Labels]) -> "Stated":
        return Stated(self.today, {**self.fields, **more})

    @functools.cached_property
    def blank(self) -> Float[np.ndarray, " options"]:
        return constant(np.nan, len(self.today))

    def numbers(self, name: str) -> Float[np.ndarray, " options"]:
        return self.fields.get(name, self.blank)  # type: ignore[return-value]

    def given(self, name: str) -> Float[np.ndarray, " options"] | None:
        return self.numbers(name) if name in self else None

    def words(self, name: str) -> Labels[str]:
        return self.fields.get(name, Labels.same("", len(self.today)))  # type: ignore[return-value]

    @functools.cached_property
    def products(self) -> Labels[AbstractProduct | None]:
        return products_of(self.words("product"))  # type: ignore[arg-type]

    @property
    def needs_codes(self) -> bool:
        """Whether nothing else could give a row's delivery."""
        return "contract" in self and "delivery" not in self


def as_word(cell: object) -> str:
    return "" if (word := str(cell).strip()).lower() in vocabulary.BLANKS else word


def as_labels(column: np.ndarray, count: int) -> Labels:
    """Of words, and of any instances of products among them."""
    column = column.ravel()
    is_mixed = column.dtype == object and any(isinstance(each, AbstractProduct) for each in column)
    members, number = distinct_rows(np.array([*map(id, column)]) if is_mixed else column.astype(str))
    # In the order of the rows, which every process agrees on.
    order = np.argsort(members)
    values = [checked(each) if isinstance(each, AbstractProduct) else as_word(each) for each in column[members[order]]]
    return Labels(values or [""], np.argsort(order)[number] if len(values) > 1 else constant(0, count))


def _with_own_terms(stated: Stated) -> Stated:
    if not (given := [name for name in (*_OWN_NUMBERS, *_OWN_WORDS) if name in stated]):
        return stated
    stated |= {"product": with_fields(stated.words("product"), stated.given, stated.words)}  # type: ignore[arg-type]
    for name in given:
        is_blank = ~stated.words(name).facts(bool) if name in _OWN_WORDS else np.nan_to_num(stated.numbers(name)) == 0
        has_it = stated.products.facts(lambda product, name=name: hasattr(product, name))  # type: ignore[misc]
        columns.require(has_it | is_blank, name, "would change the contract; set its product to barrier, or clear it")
    return stated


def stated_in(arguments: Mapping[str, object]) -> Stated:
    given = {name: value for name, value in arguments.items() if value is not None}
    # Whether a product or a code does without them is seen row by row.
    for name in () if given.keys() & {"product", "contract", "symbol"} else sorted({"expiry", "strike"} - given.keys()):
        raise InputError(f"{name} is needed, and must not be None")
    if is_traced([given.get(name) for name in _CONCRETE]):
        raise InputError("ratio, ratio2 and contract_size must be concrete, since they group the options")
    today = as_dates(arguments["valuation_date"], "valuation_date")
    words = {
        name: own if isinstance(own := given[name], Labels) else np.asarray(own)
        for name in (*WORD_FIELDS, *_OWN_WORDS)
        if name in given
    }
    numbers = {name: floats(given[name], name) for name in (*NUMBER_FIELDS, *_OWN_NUMBERS) if name in given}
    times = {name: given[name] for name in TIME_FIELDS if name in given}
    shaped = {name: own if hasattr(own, "shape") else np.asarray(own, dtype=object) for name, own in times.items()}
    shaped |= {name: getattr(own, "number", own) for name, own in words.items()}
    count = columns.common_length({"valuation_date": today} | numbers | shaped)
    numbers |= {name: as_years(value, today, name) for name, value in times.items()}
    fields = {name: columns.repeated(column, count) for name, column in numbers.items()}
    if "expiry" in fields:
        fields["last_hours"] = last_hours(fields["expiry"], arguments["valuation_date"], times["expiry"])
    fields |= {name: own if isinstance(own, Labels) else as_labels(own, count) for name, own in words.items()}
    return _with_own_terms(Stated(columns.repeated(today, count), fields))


def refuse_unread_terms(frame: Frame, read: Collection[str]) -> None:
    fields = field_names()
    for header in (each for each in headers_of(frame) if each not in read and each not in fields):
        column, words = np.asarray(frame[header]).ravel(), vocabulary.words_of(str(header))
        if not (vocabulary.is_further_term(words) or words in (*_UNREAD_TERMS, "load")):
            continue
        for row, cell in enumerate(map(str, column)):
            is_plain = words in ("style", "load") and vocabulary.words_of(cell) in ("european", VANILLA.name, "base")
            if vocabulary.is_filled(words, cell) and not is_plain:
                fix = "would change the contract, but is no argument; use read_options, which reads or explains it"
                raise RowError(row, str(header), fix)
