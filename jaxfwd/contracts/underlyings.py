"""What a product can be written on. Other code asks an `Underlying` for the fact that it needs, not for its name."""

from typing import Literal, NamedTuple


class Underlying(NamedTuple):
    name: str
    # The volatility of its calls and puts. A "normal" one is in units of price, and its strike may be negative.
    volatility: Literal["black", "normal"] = "black"
    # Whether it is a sum of fixings, and whether those are always read off a curve.
    has_fixings: bool = False
    reads_curve: bool = False
    has_second_contract: bool = False
    # Whether a position is in the contract itself, with no option on it.
    is_outright: bool = False
    # The strike is set against `forward + second_weight · forward2`.
    second_weight: float = 0.0
    # Whether it moves on to the next contract when one stops trading, and so may outlive the first.
    rolls: bool = False
    # Whether the early exercise of a call or put is priced, and whether it would gain anything besides interest.
    prices_early_exercise: bool = False
    exercise_changes_payoff: bool = False


ONE_FORWARD = Underlying("forward", prices_early_exercise=True)
SPREAD = Underlying("spread", "normal", has_second_contract=True, second_weight=-1.0)
AVERAGE = Underlying("average", has_fixings=True, has_second_contract=True, rolls=True, exercise_changes_payoff=True)
SWAP = Underlying("swap", has_fixings=True)
SWAPTION = Underlying("swaption", has_fixings=True, reads_curve=True)
FUTURE = Underlying("future", is_outright=True)
UNDERLYINGS = {each.name: each for each in (ONE_FORWARD, SPREAD, AVERAGE, SWAP, SWAPTION, FUTURE)}
