"""Calls and puts on the difference of two forwards."""
