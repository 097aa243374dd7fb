"""The kinds of contract. Other code asks a `Kind` for the fact that it needs, and never for its name."""

from jaxfwd.market.kinds.average import Average
from jaxfwd.market.kinds.kind import Kind
from jaxfwd.market.kinds.spread import Spread
from jaxfwd.market.kinds.swap import Swap
from jaxfwd.market.kinds.vanilla import Vanilla

# The first is that of an option with no further terms.
KINDS: dict[str, Kind] = {kind.name: kind for kind in (Vanilla(), Spread(), Average(), Swap())}
DEFAULT_KIND = next(iter(KINDS.values()))
