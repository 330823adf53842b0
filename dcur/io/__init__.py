"""Data files as lazy labelled arrays.

``open`` checks its arguments (``request``) and finds each file's format (``detection``). A reader
in ``formats`` lists the file's variables (``contents``), whose values stay in the file
(``blocks``). Several files are joined (``joining``), and the result is labelled (``labels``) and
cut into Dask chunks (``chunking``). The package ``writers`` goes the other way.
"""

from dcur.io.description import describe
from dcur.io.opening import open

__all__ = ["describe", "open"]
