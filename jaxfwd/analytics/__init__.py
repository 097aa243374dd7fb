"""Prices, Greeks, risk, scenarios and explanations of a whole book. Knows no product."""
