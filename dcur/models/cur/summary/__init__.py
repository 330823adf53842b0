"""`dcur.summarize`: the default method's scan for every rank, kept so as to choose many times.

`model` has the public names, and `state` what a summary holds. `choosing` serves `cur` and `cx`
from that, as far as `coverage` permits. `update` adds new data.
"""
