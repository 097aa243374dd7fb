"""Payoffs: which lanes each needs, and its price."""
