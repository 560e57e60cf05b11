import io

import numpy as np
import pandas as pd
import pytest

from streamdpc import SDPC, DPCDetector, plot
from tests import synthetic


@pytest.mark.parametrize("m", [3, 50])
def test_pictures_of_a_fit(m):
    names = [rf"$\cost{j}$" for j in range(m)]  # not valid as a formula
    Z = pd.DataFrame(
        synthetic.panel(0, 120, m), pd.date_range("2024", periods=120, tz="UTC"), names
    )
    Z.iloc[60, 1] += 50
    fit = SDPC(n_lags=2).fit(Z)
    figures = [
        plot.reconstruction(fit, Z),
        plot.factors(fit),
        plot.loadings(fit),
        plot.outliers(fit),
    ]
    for figure in figures:
        figure.savefig(io.BytesIO(), dpi=30)
    assert list(figures[0].axes[1].lines[1].get_ydata()) == list(fit.reconstruct().iloc[:, 1])
    assert list(figures[1].axes[0].lines[0].get_ydata()) == list(fit.factors_[0])
    assert (figures[2].axes[0].images[0].get_array() == fit.loadings_[0]).all()
    assert 1 in figures[3].axes[0].collections[0].get_offsets()[:, 1]


def test_picture_of_a_stream():
    X = synthetic.eventful()
    verdicts = DPCDetector().process_many(X)
    figure = plot.stream(verdicts, X)
    figure.savefig(io.BytesIO(), dpi=30)
    marked = figure.axes[1].collections[0].get_offsets()[:, 0]
    assert list(marked) == list(np.flatnonzero(verdicts.is_anomaly))
    assert [450, 1] in figure.axes[2].collections[0].get_offsets().tolist()
