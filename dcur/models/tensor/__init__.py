"""Decompositions along every dimension of one tensor.

| Function | Algorithm | Form and model |
| --- | --- | --- |
| `fstd`, `curt` | fstd.py, curt.py | tucker.py |
| `hierarchical_cur` | hierarchical.py | hierarchy.py |
| `tt_cross` | tt_cross.py, tt_skeleton.py, tt_probes.py | train.py |

api.py has the four functions. entrywise.py and fibers.py have what the models share.
"""
