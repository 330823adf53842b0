"""CUR and CX decompositions along one dimension.

`api` has the public functions and the table of methods. `options` turns their arguments into a
`Request` (`request`), and each method turns that into a `Decomposition`: `default/`, `deim`,
`sampling/` and `cross`. `wrapping` labels the outcome as a `CUR` (`cur`) or a `CX` (`cx`).
`summary/` keeps the default method's reading of the data for many fits, and `plots/` draws.
"""
