"""Slabs that each stand for a group of others."""
