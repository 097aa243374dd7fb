"""Calls and puts on a sum of fixings: averages, swaps and swaptions."""
