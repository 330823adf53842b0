"""The readers, one module for each file format.

Each has a function ``read(location, options)`` that returns the file's ``FileContents``.
"""
