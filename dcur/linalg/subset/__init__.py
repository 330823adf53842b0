"""Column subset selection: a greedy search with swaps, under constraints.

The problem. X, of shape (m, n), has n *candidate* columns of norm 1 or 0. Y, of shape (m, p), is
the *target*, scaled to ‖Y‖_F = 1. Find the set S of k columns with the least

    loss(S) = ‖Y − X_S X_S⁺ Y‖_F².

Y = X gives the usual column subset problem. To choose rows, transpose.

The notation. A prime marks the part outside the span of X_S, so Y′ = Y − X_S X_S⁺ Y and
loss = ‖Y′‖_F². An *energy* is a squared norm, and a *gain* is a fall in the loss. The
*alternatives* are the candidates outside S that are considered for a place in it.

The files, in the order in which to read them:

    residuals.py   the gain of an addition and of a swap, as formulas
    subspace.py    those for all n candidates, from a QR factorisation of X_S
    tableau.py     those for a few hundred candidates, kept up to date by the sweep operator
    feasible.py    the constraints: forced and allowed columns, a spacing, a budget
    quota.py       one more constraint: bounds on the picks in each group
    repair.py      the way to a quota that greedy picks have missed
    search.py      the search itself, in two stages
    additions.py   the first: greedy additions
    swaps.py       the second: swaps
    volume.py      the picks past the numerical rank
    blend.py       a weighted sum of two losses
    compress.py    how m and p are made small before a search
    prescreen.py   how n is made small before a search
    order.py       the order of importance within a finished choice
    alternatives.py  the best stand-ins for each pick of a finished choice
"""
