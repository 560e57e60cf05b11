"""Our classes among river's own."""

import numpy as np
import pytest
from river import anomaly, checks, compose, datasets, evaluate, linear_model, metrics, preprocessing

from streamdpc import DPCCleaner, DPCDetector, DPCTransformer
from tests import synthetic
from tests.synthetic import panel, rows


@pytest.mark.parametrize("settings", [{}, {"warmup": 30}])
@pytest.mark.parametrize(
    "model",
    [DPCDetector(), DPCTransformer(), DPCTransformer(residuals=True), DPCCleaner()],
    ids=str,
)
def test_rivers_checks(model, settings, monkeypatch):
    monkeypatch.setattr(datasets, "CreditCard", datasets.Shuttle)  # which needs no download
    if isinstance(model, DPCCleaner):
        settings = {"detector": DPCDetector(**settings)} if settings else {}
    checks.check_estimator(model.clone(settings))


def spiked(n=2000):
    X, labels = panel(0, n, 5), np.zeros(n, bool)
    labels[500::150] = True
    X[labels, 2] += 8
    return rows(X, "abcde"), labels


def loop(model, feed):
    out = []
    for x in feed:
        out.append(model.score_one(x))
        model.learn_one(x)
    return np.array(out)


def test_after_select_and_a_scaler():
    feed, labels = spiked()
    model = compose.Select(*"abcd") | preprocessing.StandardScaler() | DPCDetector()
    got = loop(model.clone(), [x | {"site": "north"} for x in feed])
    assert (got[labels] > 0.5).all()
    assert (got[~labels] > 0.5).mean() < 0.01


def test_progressive_validation():
    feed, labels = spiked()
    data = zip(feed, labels.tolist(), strict=True)
    assert evaluate.progressive_val_score(data, DPCDetector(), metrics.ROCAUC(50)).get() > 0.99


@pytest.mark.parametrize("phi", [0.0, 0.8, 0.98])
def test_a_protecting_filter_does_not_lock_in(phi):
    model, flags = anomaly.QuantileFilter(DPCDetector(), q=0.99), []
    for x in rows(panel(1, 6000, 5, phi=phi)):
        flags.append(model.classify(model.score_one(x)))
        model.learn_one(x)
    assert np.mean(flags[2000:]) < 0.03


def test_a_filter_that_does_not_protect_recovers_from_a_shift():
    X = panel(1, 5000, 5)
    X[2000:, 0] += 20
    model, flags = anomaly.QuantileFilter(DPCDetector(), 0.99, protect_anomaly_detector=False), []
    for x in rows(X):
        flags.append(model.classify(model.score_one(x)))
        model.learn_one(x)
    assert flags[2000]
    assert np.mean(flags[3100:]) < 0.03


@pytest.mark.parametrize("during_predict", [False, True])
def test_factors_feed_a_linear_model(during_predict):
    rng = np.random.default_rng(0)
    hidden = synthetic.ar_factor(rng, 4000, 0.5)
    feed = rows(hidden[:, None] * rng.normal(size=8) + 0.3 * rng.normal(size=(4000, 8)))
    model, errors = DPCTransformer(n_components=1, n_lags=0) | linear_model.LinearRegression(), []
    with compose.learn_during_predict() if during_predict else np.errstate():
        for x, y in zip(feed, hidden, strict=True):
            errors.append(model.predict_one(x) - y)
            model.learn_one(x, y)
    assert np.var(errors[1000:]) < 0.05


def test_a_pipeline_learns_from_the_features_that_it_predicted_from():
    transformer = DPCTransformer(residuals=True)
    for x in rows(panel(0, 600, 4)):
        before = transformer.transform_one(x)
        transformer.learn_one(x)
        assert transformer.transform_one(x) == before


def test_keys_are_fixed_and_residuals_follow_the_input():
    transformer = DPCTransformer(n_components=3, residuals=True)
    for i, x in enumerate(rows(panel(0, 400, 2), "ab")):
        x = x | {"c": None} if i % 2 else x
        features = transformer.transform_one(x)
        assert list(features) == ["factor_0", "factor_1", "factor_2", *(f"residual_{k}" for k in x)]
        assert any(features.values()) == (i >= 300)
        transformer.learn_one(x)


@pytest.mark.parametrize("seed", range(3))
def test_a_factor_keeps_its_sign_and_timing(seed):
    rng = np.random.default_rng(seed)
    hidden = rng.normal(size=6002)
    X = synthetic.leads(hidden, 2) @ rng.normal(size=(3, 8)) + 0.3 * rng.normal(size=(6000, 8))
    transformer, got = DPCTransformer(), []
    for x in rows(X):
        got.append(transformer.transform_one(x)["factor_0"])
        transformer.learn_one(x)
    agreement = [
        np.corrcoef(got[t : t + 100], hidden[t + 2 : t + 102])[0, 1] for t in range(300, 6000, 100)
    ]
    assert min(np.array(agreement) * np.sign(agreement[0])) > 0.9
