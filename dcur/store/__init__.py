"""Saving and loading: the format, and replacing a store safely."""
