"""The river transformer."""

from math import isfinite
from typing import Any, Literal

from river import base

from streamdpc.engine.feed import Feed
from streamdpc.engine.intake.clock import MOMENTS
from streamdpc.engine.settings import Settings


class DPCTransformer(base.Transformer):
    """Turn a row into the current values of its dynamic principal components.

    The features are ``factor_0``, ``factor_1`` and so on, each with a variance near 1. They are
    zero in warm-up. Each refit carries on from the last, so a factor keeps its sign and timing.
    Unlike the detector, the transformer learns from every row.

    Parameters
    ----------
    window_size, n_components, n_lags, robust, refit_every, warmup, differencing
        As for `DPCDetector`. With ``n_components="auto"`` there are four factor keys, and those
        not in use stay zero.
    residuals
        Add ``residual_<key>`` for each key of the row: the reading less its reconstruction, in the
        data's units. It is zero where either is unknown.

    Examples
    --------
    >>> transformer = DPCTransformer(n_components=1, residuals=True)
    >>> transformer.transform_one({"flow": 3.1, "power": 0.4})
    {'factor_0': 0.0, 'residual_flow': 0.0, 'residual_power': 0.0}
    """

    def __init__(
        self,
        window_size: int = Settings.window_size,
        n_components: int | Literal["auto"] = Settings.n_components,
        n_lags: int | Literal["auto"] = Settings.n_lags,
        robust: bool = Settings.robust,
        refit_every: int = Settings.refit_every,
        warmup: int = Settings.warmup,
        differencing: Literal["diff", "log"] | None = Settings.differencing,
        residuals: bool = False,
    ) -> None:
        self.window_size = window_size
        self.n_components = n_components
        self.n_lags = n_lags
        self.robust = robust
        self.refit_every = refit_every
        self.warmup = warmup
        self.differencing = differencing
        self.residuals = residuals
        self._feed = Feed(
            Settings(
                window_size,
                n_components,
                n_lags,
                robust,
                refit_every,
                warmup,
                adapt_after=0,
                differencing=differencing,
                seasons=None,
            )
        )
        self._learnt: tuple[dict[Any, Any], dict[Any, float]] | None = None

    def learn_one(self, x: dict[Any, Any], t: Any = None) -> None:
        features = self._features(x, t)
        self._feed.learn(x, t)
        self._learnt = dict(x), features

    def transform_one(self, x: dict[Any, Any], t: Any = None) -> dict[Any, float]:
        """Return the features of ``x`` as the next row.

        A pipeline transforms a row again just after learning it. That is still the same row, not
        a next one, so it gets the same features.
        """
        if self._learnt and x == self._learnt[0]:
            return dict(self._learnt[1])
        return self._features(x, t)

    def _features(self, x: dict[Any, Any], t: Any) -> dict[Any, float]:
        feed = self._feed
        feed.judge(x, t)
        features = {f"factor_{c}": value for c, value in enumerate(feed.factors())}
        if self.residuals:
            misses = feed.reconstruction(less_row=True)
            for key in (key for key, value in x.items() if not isinstance(value, MOMENTS)):
                residual = 0.0 - misses.get(key, 0.0)
                features[f"residual_{key}"] = residual if isfinite(residual) else 0.0
        return features
