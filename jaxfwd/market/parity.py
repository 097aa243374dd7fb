"""Forwards from put-call parity."""

import numpy as np

from jaxfwd.market import columns
from jaxfwd.market.schedule import distinct_rows


def parity_forwards(
    contract: np.ndarray, smile: np.ndarray, strike: np.ndarray, is_call: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """Each row's forward from `call − put = forward − strike` in undiscounted `value`s; NaN if there is no pair.

    The three pairs nearest the money decide, since early exercise and an unknown discount matter least there.
    A smile with no pair takes the forward of another expiry on the same contract.
    """
    members, pair = distinct_rows(smile, strike)
    calls, puts = np.full((2, len(members)), np.nan)
    quoted = value > 0
    calls[pair[is_call & quoted]], puts[pair[~is_call & quoted]] = (value[is_call & quoted], value[~is_call & quoted])
    paired = np.flatnonzero(np.isfinite(calls - puts))
    paired = paired[np.argsort(np.abs(calls - puts)[paired], kind="stable")]
    implied = strike[members[paired]] + (calls - puts)[paired]
    forward = np.full(len(strike), np.nan)
    for group in (smile, contract):
        owners = group[members[paired]]
        by_group = np.full(group.max(initial=0) + 1, np.nan)
        for owner in np.unique(owners):
            by_group[owner] = np.median(implied[owners == owner][:3])
        forward = columns.or_default(forward, by_group[group])
    return forward
