"""Summaries: the default method's scan, kept so that it serves many fits."""
