"""Passes and readers that more than one family uses."""
