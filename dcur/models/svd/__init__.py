"""The truncated SVD, which every CUR is measured against.

`api` has the function, and `modes` the algorithm. `factors` brings what that finds into the data's
units. `model` is the result, `projection` applies it to new slabs, and `plots` draws it.
"""
