"""Centring, scaling and weighting: the data becomes √weights · (data − mean) / scale.

With labels, for problems and models:
    `parse` checks the options, by `terms`, and gives a `Standardizer` (`standardizer`). That has a
    `VariableStandardizer` (`variable`) for each variable, whose terms are `Broadcast`s; a mean
    may also be `ByFiberGroup` (`fiber_groups`). `store` saves it, and `unseen` finds means for new
    slabs and fibers. A `timeline` places the slabs on a trend.

By rows and columns, for algorithms:
    `Standardized` (`matrix`) is the matrix that they read. Its `MatrixStandardizer` (`blocks`)
    holds each term as a `GroupTable` (`tables`). A `PassPlan` (`plan`) says what a block can find
    for itself and what a pass has to merge, as `GroupMoments` (`moments`) or as those of a `trend`.
    `deferred` lets one pass both find a statistic and use it.
"""
