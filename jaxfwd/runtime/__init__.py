"""Chunked, compiled execution on whatever devices there are. Knows no finance."""
