"""Slabs and fibers drawn at random: by norm, uniformly or by leverage."""
