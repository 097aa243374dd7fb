"""Monte Carlo. Shares no numerics with `pricing`, so that each checks the other."""
