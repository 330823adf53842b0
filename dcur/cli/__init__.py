"""The ``dcur`` command.

Start at `pipeline`, which takes every command through the same steps. The commands themselves are
in `fit`, `jobs`, `saved` and `demo`. NumPy, Dask and xarray are imported only inside functions, so
that ``dcur --help`` starts at once.
"""

from dcur.cli import demo, fit, jobs, saved  # noqa: F401  (each adds its commands to the app)
from dcur.cli.app import app, main

__all__ = ["app", "main"]
