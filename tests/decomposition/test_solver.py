from itertools import islice, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamdpc.decomposition import linalg, loss, starts, sweep
from streamdpc.decomposition.bridging import bridged
from streamdpc.decomposition.solver import Problem, sweeps
from streamdpc.decomposition.starts import first_principal_component, padded_starts
from tests import synthetic
from tests.decomposition import dense

NONE = sweep.UNWEIGHTED


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("m", "k"), [(1, 0), (3, 1), (6, 2), (9, 5)])
def test_half_sweeps_match_the_papers_equations(m, k, weighted):
    rng = np.random.default_rng(m)
    z, f = rng.normal(size=(m, 40)), rng.normal(size=40 + k)
    w = rng.random((m, 40)) * (rng.random((m, 40)) > 0.1) + 0.01 if weighted else np.ones((m, 40))
    coef = sweep.fit_loadings(z, w if weighted else NONE, f, 0.0)
    assert_allclose(coef, dense.loadings(z, w, f), atol=1e-9)
    exact = dense.factor(z, w, coef)
    # The tether leaves the exact solution where it is, and barely moves any other.
    assert_allclose(
        sweep.fit_factor(z, w if weighted else NONE, coef, exact, 0.0), exact, atol=1e-8
    )
    assert_allclose(sweep.fit_factor(z, w if weighted else NONE, coef, f, 0.0), exact, atol=0.02)
    assert_allclose(sweep.residuals(z, f, coef), z - coef @ dense.f_matrix(f, 40).T, atol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_products_match_numpy(seed):
    rng = np.random.default_rng(seed)
    p, q, n = rng.integers(1, 12, 3)
    a, b, out = rng.normal(size=(p, n)), rng.normal(size=(q, n)), np.ones(n)
    assert_allclose(linalg.cross(a, b), a @ b.T, atol=1e-12)
    assert_allclose(linalg.cross(a, a), a @ a.T, atol=1e-12)
    linalg.combine(a[:, 0].copy(), a, out)
    assert_allclose(out, a[:, 0] @ a, atol=1e-12)
    linalg.combine(np.ones(1), a[:0], out)
    assert not out.any()
    linalg.multiply(a, b[0], products := np.ones(p))
    assert_allclose(products, a @ b[0], atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 9), (6, 200), (60, 200), (30, 12)])
def test_first_principal_component_matches_the_svd(shape):
    z = np.random.default_rng(0).normal(size=shape)
    scores = first_principal_component(z, NONE)
    exact = np.linalg.svd(z - z.mean(axis=1, keepdims=True))[2][0]
    assert abs(scores @ exact) == pytest.approx(np.linalg.norm(scores))


def test_factor_for_one_lag_has_the_closed_form_of_section_3():
    z = np.ascontiguousarray(synthetic.panel(0, 200, 4, k=1).T)
    coef = sweep.fit_loadings(z, NONE, padded_starts(z, NONE, 1)[0], 0.0)
    first, second, centred = coef[:, 0], coef[:, 1], z - coef[:, 2:]
    ratio = (first @ second) / (first @ first + second @ second)
    c = (np.sqrt(1 - 4 * ratio**2) - 1) / (2 * ratio)  # D = alpha * tridiagonal(-c, 1 + c^2, -c)
    alpha = -(first @ second) / c
    pulls = np.append(first @ centred, 0) + np.append(0, second @ centred)
    t = np.arange(201)
    closed = c ** np.abs(t[:, None] - t) @ pulls / (alpha * (1 - c**2))
    assert abs(c) < 1
    assert_allclose(sweep.fit_factor(z, NONE, coef, closed, 0.0)[50:150], closed[50:150], atol=1e-8)


@pytest.mark.parametrize("guess", [1e-9, 1.0, 1e9])
def test_m_scales_solve_their_equation_from_any_guess(guess):
    rng = np.random.default_rng(1)
    r, seen = rng.standard_t(2, size=(4, 200)), 1.0 * (rng.random((4, 200)) > 0.3)
    expected = [dense.m_scale(row[known > 0]) for row, known in zip(r, seen, strict=True)]
    assert_allclose(loss.m_scales(r, seen, np.full(4, guess), 0.1, 5.13), expected, rtol=1e-8)


def test_weights_give_the_numerical_gradient_of_srs():
    r = np.random.default_rng(2).standard_t(2, size=(3, 30))
    scales = loss.m_scales(r, NONE, np.ones(3), 0.1, 5.13)
    numerical = np.zeros_like(r)
    for cell in np.ndindex(r.shape):
        step = np.zeros_like(r)
        step[cell] = 1e-5
        numerical[cell] = (dense.srs(r + step) - dense.srs(r - step)) / 2e-5
    assert_allclose(2 * loss.srs_weights(r, NONE, scales, 5.13) * r, numerical, atol=1e-7)


def test_consistent_biweight_constants():
    assert loss.consistent_biweight(0.1).c == pytest.approx(5.182, abs=1e-3)
    assert loss.consistent_biweight(0.5).c == pytest.approx(1.5476, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_srs_never_rises(seed):
    Z = synthetic.panel(seed, 150, 6, phi=0.99)
    Z += 20 * (np.random.default_rng(seed).random(Z.shape) < 0.05)
    problem = Problem(np.ascontiguousarray(Z.T), NONE, loss.PAPER_BIWEIGHT)
    start = problem.begin(padded_starts(problem.z, NONE, 3)[0])
    losses = [dense.srs(c.residuals) for c in [start, *islice(sweeps(problem, start), 30)]]
    assert all(after <= before * (1 + 1e-8) for before, after in pairwise(losses))
    assert losses[-1] < 0.9 * losses[0]


def test_cells_with_no_weight_are_tied_to_the_line_between_their_neighbours():
    rng = np.random.default_rng(0)
    z, w, t = rng.normal(size=(4, 60)), 2.0 * (rng.random((4, 60)) > 0.5), np.arange(60)
    targets, weights = bridged(z, w)
    for j, known in enumerate(w > 0):
        distance = np.abs(t[:, None] - t[known]).min(axis=1)
        assert_allclose(targets[j], np.interp(t, t[known], z[j, known]))
        assert_allclose(weights[j], np.where(known, 2, 0.5 / np.maximum(distance, 1) ** 2))


@pytest.mark.parametrize("n", [3, 4, 11, 12, 90])
def test_running_median_matches_a_plain_one(n):
    z, width = np.random.default_rng(n).integers(9, size=(3, n)).astype(float), min(11, n)
    firsts = np.clip(np.arange(n) - width // 2, 0, n - width)
    plain = [np.sort(z[:, first : first + width])[:, width // 2] for first in firsts]
    assert_allclose(starts._running_median(z), np.transpose(plain))
