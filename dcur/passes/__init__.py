"""Reads of the data that several models share."""
