"""Low-rank completion of data with gaps.

The algorithms work on the unfolding A, whose N rows are the fibers and whose n columns are the
slabs. They fit A ≈ F·Wᵀ to its observed entries, with F of shape (N, k) and W of shape (n, k).

`api.complete` calls `routing`, which finds the `gap_pattern` and takes one of two routes:

- `cur_plus` solves one least-squares problem, if enough rows and columns are whole.
- `refine` takes any gaps. It fits the model of `vbpca` by the steps of `als`, first on a `sample`
  of the rows (`sample_fit`) and then on all. `tuning` chooses its settings on the folds of
  `holdout`. `outliers`, `smoothing` and `group_means` are optional, and the variables of a
  Dataset may go on to `own_models`.

Both routes give a `filler`. `assembly` makes the `model` of it, with its `stated_errors` and a
count of what stays `missing`. `store` saves the filler, and `plots` draws the model.

The model's `fill` takes data of two kinds, which `slab_identity` tells apart where no labels do:

- Any fibers over the fitted slabs (`fiber_inputs`) go to `filling`, which finds their F.
- `new_slabs` over the fitted fibers (`slab_inputs`) get their W from `slab_regression`, and then
  take the other steps of `filling`.

`ordering` checks the dimensions that are smoothed along. `bounds` limit the filled values, and
those of the low-rank model, which is then `bounded`.

The filler holds an `error_model`, fitted to the held-out errors (`calibration`), from which
`uncertainty` finds each value's standard error, with the help of `fiber_statistics`.
"""
