"""The formats that give settlements by symbol and month."""

from jaxfwd.io.tables.source import Source
from jaxfwd.io.vendors.cme_report import is_report, read_report
from jaxfwd.io.vendors.cme_table import is_table, read_cme_table
from jaxfwd.io.vendors.settlements import Settlements

_FORMATS = ((is_report, read_report), (is_table, read_cme_table))


def settlements_in(source: Source) -> Settlements | None:
    return next((read(source) for recognises, read in _FORMATS if recognises(source)), None)
