"""Contracts, curves and Black formulas. Knows no model."""
