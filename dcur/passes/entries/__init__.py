"""Reads of chosen entries, for the methods that make no pass over the data.

| Module | Reads | For |
| --- | --- | --- |
| lines.py | Rows and columns of a matrix | Greedy-CUR, cross and maxvol |
| fibers.py | Fibers along any axis of a tensor | FSTD and hierarchical CUR |
| points.py | Scattered entries, each once | TT-cross |

They fetch through `dcur.engine.entries`, which keeps the chunks and lines that were read.
No pass has checked the data, so they check what they read, all with the `Mask` of mask.py.
"""
