"""What the paper compares DPC with. Each takes a (T, m) panel and returns its reconstruction."""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import fftconvolve

from streamdpc._compile import Array
from streamdpc._frames import as_matrix, like
from streamdpc._validation import whole
from streamdpc.decomposition.solver import Problem
from streamdpc.decomposition.starts import first_principal_component
from streamdpc.decomposition.sweep import UNWEIGHTED

__all__ = ["brillinger_reconstruction", "opc_reconstruction"]


def _complete(Z: Any) -> Array:
    panel, _ = as_matrix(Z)
    if len(panel) < 4 or not panel.size or not np.isfinite(panel).all():
        raise ValueError("the baselines need at least 4 rows, and a finite number in every cell")
    return panel


def opc_reconstruction(Z: Any, n_lags: int) -> Any:
    """Regress each channel on the first ordinary principal component and ``n_lags`` leads of it.

    The paper does not say how it treats the ends. Here the component is padded with its mean.
    """
    panel = _complete(Z)
    z = np.ascontiguousarray((panel - panel.mean(axis=0)).T)
    padding = (0, whole("n_lags", n_lags, 0, len(panel) - 3))
    factor = np.pad(first_principal_component(z, UNWEIGHTED), padding)
    return like(Z, panel - Problem(z, UNWEIGHTED).begin(factor).residuals.T)


def brillinger_reconstruction(Z: Any, n_lags: int) -> Any:
    """Reconstruct from Brillinger's first component, its filters cut at ``n_lags`` each way.

    This is section 4's adaptation to finite samples. The spectrum is the periodogram averaged
    over about sqrt(T) frequencies. Each frequency's eigenvector has a free phase; left arbitrary,
    it smears the filters over all lags and the cut destroys them. So each is turned to follow its
    neighbour.
    """
    panel = _complete(Z)
    n = len(panel)
    reach = whole("n_lags", n_lags, 0, n - 1)
    mean = panel.mean(axis=0)
    z = panel - mean
    waves = np.fft.fft(z, 2 * n, axis=0)
    periodogram = waves[:, :, None] * waves[:, None, :].conj()
    spectrum = uniform_filter1d(periodogram, 2 * int(np.sqrt(n) / 2) + 1, axis=0, mode="wrap")
    vectors = np.linalg.eigh(spectrum[: n + 1])[1][:, :, -1]
    vectors[0] *= np.exp(-1j * np.angle(vectors[0, np.abs(vectors[0]).argmax()]))
    turns = np.angle((vectors[1:] * vectors[:-1].conj()).sum(axis=1))
    vectors[1:] *= np.exp(-1j * np.cumsum(turns))[:, None]
    # A real filter is real at the highest frequency too. Spread what is left over as a delay.
    left_over = np.angle((vectors[-1] ** 2).sum()) / 2
    vectors *= np.exp(-1j * left_over * np.arange(n + 1) / n)[:, None]
    beta = np.fft.irfft(vectors, 2 * n, axis=0)[np.arange(-reach, reach + 1)]
    factor = fftconvolve(z, beta[::-1], axes=0)[reach : reach + n].sum(axis=1, keepdims=True)
    return like(Z, mean + fftconvolve(factor, beta, axes=0)[reach : reach + n])
