"""Factorisations, cores and projections of random matrices agree with NumPy's."""

import numpy as np
import pytest
from numpy.linalg import norm, pinv
from numpy.testing import assert_allclose

from dcur.linalg import skeleton
from dcur.linalg.cores import intersection_core, optimal_core
from dcur.linalg.factor import gram_root, rank_for, thin_qr, top_directions, triangular_inverse
from dcur.linalg.moments import Moments, block_moments
from dcur.linalg.projection import PanelBasis, Projection


@pytest.mark.parametrize("condition", [10, 1e3, 1e12])
@pytest.mark.parametrize("rows", [50, 4000])
def test_thin_qr_is_orthonormal_however_ill_conditioned(draw, rows, condition):
    n = draw.size(2, 50)
    matrix = draw.with_values(rows, n, np.geomspace(1, 1 / condition, n))
    basis, upper = thin_qr(matrix)
    assert_allclose(basis.conj().T @ basis, np.eye(n), atol=1e-13)
    assert_allclose(basis @ upper, matrix, atol=1e-14)


def test_a_triangular_inverse_by_halves(draw):
    n = draw.size(64, 150)
    upper = np.linalg.qr(draw.normal(2 * n, n))[1]
    assert_allclose(triangular_inverse(upper), np.linalg.inv(upper), atol=1e-13)


def test_a_gram_root_resolves_columns_of_any_size(draw):
    matrix = draw.with_values(30, 12, np.ones(draw.size(1, 12)))
    scales = 10.0 ** draw.rng.uniform(-30, 30, 12)
    root = gram_root((matrix * scales).conj().T @ (matrix * scales)) / scales
    assert_allclose(root.conj().T @ root, matrix.conj().T @ matrix, atol=1e-13)


@pytest.mark.parametrize("shape", [(25, 25), (30, 600), (200, 90)])
def test_the_leading_directions_leave_the_least_error(draw, shape):
    values = 0.5 ** np.arange(25)
    matrix = draw.with_values(*shape, values)
    found = top_directions(matrix, 5)
    residual = matrix - matrix @ found.vectors @ found.vectors.conj().T
    assert_allclose(found.values, values[:5], rtol=1e-6)
    assert norm(residual) == pytest.approx(norm(values[5:]))


def test_the_rank_for_a_tolerance_is_the_least_that_meets_it(draw):
    values = np.sort(draw.rng.random(30))[::-1]
    tol = draw.rng.uniform(0.01, 0.5)
    rank = rank_for(values, tol)
    assert norm(values[rank:]) <= tol * norm(values) < norm(values[rank - 1 :])


@pytest.mark.parametrize("count", [4, 70])
def test_cores_are_those_of_the_pseudo_inverse(draw, count):
    A = draw.normal(100, 120)
    C = A[:, :count]
    R = A[: count + draw.size(0, 5)]
    W = R[:, :count]
    assert_allclose(optimal_core(C, A, R).matrix(), pinv(C) @ A @ pinv(R), atol=1e-12)
    assert_allclose(intersection_core(W).apply(R), pinv(W) @ R, atol=1e-9)


@pytest.mark.parametrize("tail", [1e-2, 1e-9])
def test_merged_moments_resolve_the_error_at_their_rank(draw, tail):
    values = np.append(np.ones(5), np.full(59, tail))
    matrix = draw.with_values(9000, 64, values)
    parts = [block_moments(block, 5, rough=False)[0] for block in np.split(matrix, [4200, 8500])]
    found = np.linalg.svd(Moments.merge(parts).factor(), compute_uv=False)
    assert norm(found[5:]) == pytest.approx(norm(values[5:]), rel=1e-5)


@pytest.mark.parametrize("noise", [1, 1e-9])
def test_merged_projections_give_the_error_of_any_fit(draw, noise):
    A = draw.normal(90, 4) @ draw.normal(4, 30) + noise * draw.normal(90, 30)
    parts = []
    for panel in np.split(A, [draw.size(1, 40), 60]):
        basis = PanelBasis(panel[:, :4].copy(), A.dtype)
        parts.append(Projection(basis.columns, *basis.project(panel, norm(panel) ** 2)))
    weights = pinv(A[:, :4]) @ A + noise * draw.normal(4, 30)
    expected = norm(A - A[:, :4] @ weights) / norm(A)
    assert Projection.merge(parts).error(weights) == pytest.approx(expected, rel=1e-5)


def test_maxvol_leaves_no_large_interpolation_coefficient(draw):
    lines = draw.normal(draw.size(1, 8), 60)
    side = skeleton.interpolating(lines, list(range(len(lines))))
    skeleton.maxvol(side)
    coefficients = np.linalg.solve(lines[:, side.chosen], lines)
    assert_allclose(side.coefficients, coefficients, atol=1e-10)
    assert abs(coefficients).max() <= skeleton.DOMINANCE
