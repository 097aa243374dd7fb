"""Any payoff on one forward."""
