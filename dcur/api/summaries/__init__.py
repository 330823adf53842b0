"""Summaries: one read of the data, from which any number of choices are made."""
