"""Calendars, listed products, curves, rates and Black formulas. Knows no trade."""
