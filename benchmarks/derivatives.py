"""What sensitivities cost, as multiples of the price."""

import numpy as np
from common import best_times, case, show

import jaxfwd
from jaxfwd.fitting.parameters import Parameters


def main() -> None:
    model, options, _ = case("surface-wishart-5")
    parameters = Parameters(model)
    start = parameters.start
    steps = 1e-4 * np.concatenate([np.eye(len(start)), -np.eye(len(start))])
    bumped = [parameters.decode(start + step)[0] for step in steps]

    calls = {
        "`price`": lambda: jaxfwd.price(model, options),
        "`greeks`: delta and gamma": lambda: jaxfwd.greeks(model, options, ["delta", "gamma"]),
        "`risk`": lambda: jaxfwd.risk(model, options),
    }
    times = best_times(*calls.values(), rounds=15) + best_times(
        lambda: [jaxfwd.price(each, options) for each in bumped], rounds=1
    )
    names = [*calls, f"central bumps of {len(start)} parameters"]
    rows = [(name, round(1e3 * time), time / times[0]) for name, time in zip(names, times)]
    show("Sensitivities of `surface-wishart-5`", ["Call", "ms", "Times the price"], rows)


if __name__ == "__main__":
    main()
