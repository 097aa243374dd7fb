"""Underlyings, payoffs, positions and quotes, resolved once from a row's words. Knows no model and no file."""
