"""The formats that give settlements by symbol and month."""

from jaxfwd.io.cme_report import is_report, read_report
from jaxfwd.io.cme_table import is_table, read_cme_table
from jaxfwd.io.settlements import Settlements
from jaxfwd.io.source import Source

_FORMATS = ((is_report, read_report), (is_table, read_cme_table))


def settlements_in(source: Source) -> Settlements | None:
    return next((read(source) for recognises, read in _FORMATS if recognises(source)), None)
