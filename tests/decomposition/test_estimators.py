import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from streamdpc import DPC, SDPC
from streamdpc.baselines import brillinger_reconstruction, opc_reconstruction
from tests import synthetic
from tests.decomposition import dense

both = pytest.mark.parametrize("Model", [DPC, SDPC])


def test_no_lags_is_pca():
    Z = synthetic.panel(0, 200, 6)
    u, s, vt = np.linalg.svd(Z - Z.mean(axis=0), full_matrices=False)
    fit = DPC(3, 0).fit(Z)
    assert_allclose(fit.explained_variance_ratio_, (s**2 / (s**2).sum())[:3], rtol=1e-9)
    assert_allclose(fit.reconstruct(), Z.mean(axis=0) + u[:, :3] * s[:3] @ vt[:3], atol=1e-7)


@both
@pytest.mark.parametrize("standardize", [False, True])
def test_attributes_agree_with_each_other(Model, standardize):
    Z = synthetic.panel(1, 200, 5) * [1, 10, 100, 1, 1] + 50
    fit = Model(2, [2, 1], standardize=standardize).fit(Z)
    assert fit.n_lags_ == [2, 1]
    rebuilt = fit.intercept_
    for f, beta, k in zip(fit.factors_, fit.loadings_, fit.n_lags_, strict=True):
        assert (f.shape, beta.shape) == ((200 + k,), (5, k + 1))
        assert_allclose([f.mean(), f.var()], [0, 1], atol=1e-9)
        rebuilt = rebuilt + synthetic.leads(f, k) @ beta.T
    assert_allclose(fit.reconstruct(), rebuilt)
    assert fit.mse_ == pytest.approx(((Z - rebuilt) ** 2).mean(axis=0).sum())
    assert fit.explained_variance_ratio_.sum() == pytest.approx(1 - fit.mse_ / Z.var(axis=0).sum())
    assert fit.storage_ratio_ == (202 + 15 + 201 + 10 + 5) / 1000
    if Model is SDPC:
        assert fit.srs_ == pytest.approx(dense.srs((Z - rebuilt).T), rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_cold_fit_matches_a_start_from_the_true_factor(seed):
    rng = np.random.default_rng(seed)
    true = synthetic.ar_factor(rng, 404)
    Z = synthetic.leads(true, 4) @ rng.normal(size=(5, 16)) + rng.normal(size=(400, 16))
    fit = DPC(n_lags=4).fit(Z)
    assert fit.converged_
    assert fit.mse_ <= 1.005 * DPC(n_lags=4).fit(Z, initial_factors=true).mse_


def test_robust_fit_sees_through_spikes_and_marks_them():
    clean = synthetic.panel(2, 300, 12)
    hit = np.random.default_rng(0).random(clean.shape) < 0.04
    plain, robust = (Model(n_lags=2).fit(clean + 50 * hit) for Model in (DPC, SDPC))
    assert ((robust.reconstruct() - clean) ** 2).mean() < 1.2 * synthetic.NOISE**2
    assert ((plain.reconstruct() - clean) ** 2).mean() > 20 * synthetic.NOISE**2
    assert_array_equal(robust.weights_ == 0, hit)


def test_a_cluster_of_spikes_at_the_end_is_not_fitted():
    clean = synthetic.panel(2, 250, 20, phi=1.0)
    Z = clean.copy()
    Z[-3:, :3] += 100
    assert np.abs(SDPC(n_lags=10).fit(Z).reconstruct() - clean).max() < 10


@pytest.mark.parametrize("k", [5, 10])
@pytest.mark.parametrize(("Model", "spoilt"), [(SDPC, 100), (SDPC, np.nan), (DPC, np.nan)])
def test_cells_with_no_weight_stay_near_the_data_of_one_lively_price(Model, spoilt, k):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        steps = (rng.normal(size=(251, 1)) + rng.normal(size=(251, 15))) * ([5] + [1] * 14)
        clean = 100 + steps.cumsum(axis=0)
        Z = clean + np.where(rng.random(clean.shape) < 0.05, spoilt, 0)
        error = Model(n_lags=k).fit(Z).reconstruct() - clean
        assert (error**2).mean() < 2 * DPC(n_lags=k).fit(clean).mse_ / 15


@both
def test_missing_cells_are_rebuilt(Model):
    clean = synthetic.panel(3, 300, 10)
    gone = np.random.default_rng(0).random(clean.shape) < 0.25
    gone[100] = True
    fit = Model(n_lags=2).fit(np.where(gone, np.nan, clean))
    assert ((fit.reconstruct() - clean)[gone] ** 2).mean() < 2 * synthetic.NOISE**2


@both
def test_constant_channels_and_exact_fits_stay_finite(Model):
    line = np.arange(50.0)
    for Z in (np.ones((50, 3)), np.column_stack([line, 2 * line, np.zeros(50)])):
        assert_allclose(Model(2, 1).fit(Z).reconstruct(), Z, atol=1e-4)


@both
@pytest.mark.parametrize("k", [0, 1, 3, 6])
@pytest.mark.parametrize(("n", "m"), [(300, 8), (200, 40)])
def test_the_default_criterion_finds_the_true_lags(Model, k, n, m):
    Z = synthetic.panel(k, n, m, k=k, phi=0.5, noise=1.0)
    assert Model(n_lags="auto", max_lags=8).fit(Z).n_lags_ == [k]


@pytest.mark.parametrize("criterion", ["loo", "aic", "bic", "bng", "gain"])
def test_the_other_criteria_find_a_plain_case(criterion):
    Z = synthetic.panel(4, 1000, 30, k=2, phi=0.0, noise=1.0)
    assert DPC(n_lags="auto", criterion=criterion, max_lags=5).fit(Z).n_lags_ == [2]


@both
def test_components_are_added_until_enough_is_explained(Model):
    Z = 2 * synthetic.panel(5, 400, 20, k=1) + synthetic.panel(6, 400, 20, k=1)
    assert len(Model("auto", 1, explained=0.93).fit(Z).factors_) == 2
    assert len(Model("auto", 1, explained=0.5).fit(Z).factors_) == 1


def test_standardized_fit_ignores_units():
    Z, units = synthetic.panel(7, 200, 5), np.array([1, 1e6, 1e-6, 1, 1])
    a, b = (DPC(n_lags=2, standardize=True).fit(data) for data in (Z, Z * units))
    assert_allclose(b.reconstruct() / units, a.reconstruct(), atol=1e-6)


@both
def test_new_rows_go_there_and_back(Model):
    Z = synthetic.panel(8, 600, 10)
    fit = Model(n_lags=2).fit(Z[:400])
    assert_allclose(fit.inverse_transform(fit.transform(Z[:400])), fit.reconstruct(), atol=0.02)
    new = Z[400:].copy()
    new[50, 3] += 100 * (Model is SDPC)
    assert ((fit.inverse_transform(fit.transform(new)) - Z[400:]) ** 2).mean() < synthetic.NOISE**2


@pytest.mark.parametrize("k", [0, 5])
def test_trending_rows_go_there_and_back(k):
    Z = np.random.default_rng(0).normal(0.3, 1, size=(300, 10)).cumsum(axis=0)
    fit = DPC(2, k).fit(Z)
    rebuilt = fit.inverse_transform(fit.transform(Z))
    assert ((rebuilt - Z) ** 2).mean(axis=0).sum() < 1.1 * fit.mse_


def test_frames_keep_their_labels():
    index = pd.date_range("2024", periods=100)
    Z = pd.DataFrame(synthetic.panel(9, 100, 3), index, ["a", "b", "c"])
    fit = SDPC(n_lags=1).fit(Z)
    for frame in (fit.reconstruct(), fit.weights_, fit.inverse_transform(fit.transform(Z))):
        assert frame.index.equals(index)
        assert list(frame.columns) == ["a", "b", "c"]
    assert fit.transform(Z[["c", "a", "b"]]).equals(fit.transform(Z))
    with pytest.raises(ValueError, match="'c'"):
        fit.transform(Z[["a", "b"]])


@both
def test_clone_pickle_and_summary(Model):
    fit = Model(2, 1, standardize=True).fit(synthetic.panel(0, 80, 4))
    assert clone(fit).get_params() == fit.get_params()
    assert not hasattr(clone(fit), "factors_")
    assert_array_equal(pickle.loads(pickle.dumps(fit)).reconstruct(), fit.reconstruct())
    assert f"{fit.explained_variance_ratio_.sum():.2%}" in fit.summary()


@pytest.mark.parametrize(
    ("model", "Z", "message"),
    [
        (DPC(n_lags=-1), np.eye(9), "n_lags"),
        (DPC(n_lags=8), np.eye(9), "11 rows"),
        (DPC(10), np.eye(9), "n_components"),
        (DPC(criterion="best"), np.eye(9), "criterion"),
        (SDPC(b=0.9), np.eye(9), "b must"),
        (DPC(), np.arange(9), "2-D"),
        (DPC(), np.diag([1, np.inf, 1]), "row 1 of channel 1"),
        (DPC(), np.full((9, 2), [1, np.nan]), "channel 1 has no readings"),
        (DPC(), pd.DataFrame({"a": [1, "x"]}), "row 1: channel 'a'"),
    ],
)
def test_bad_input_is_named(model, Z, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(Z)


def test_baselines_on_the_papers_simulation():
    rng = np.random.default_rng(0)
    Z = synthetic.leads(rng.normal(size=502), 2) + 0.1 * rng.normal(size=(500, 3))

    def mse(rebuilt):
        return ((Z - rebuilt) ** 2).mean(axis=0).sum()

    assert mse(opc_reconstruction(Z, 0)) == pytest.approx(DPC(n_lags=0).fit(Z).mse_)
    assert DPC(n_lags=5).fit(Z).mse_ < 0.03
    assert mse(brillinger_reconstruction(Z, 10)) < 0.1
    assert 0.2 < mse(opc_reconstruction(Z, 5)) < mse(opc_reconstruction(Z, 0))
