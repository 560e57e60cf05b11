"""`DPC` and `SDPC`: fit a whole panel at once."""

import inspect
from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from streamdpc._compile import Array
from streamdpc._frames import as_matrix, like
from streamdpc._memory import expect_temporaries
from streamdpc.decomposition.arguments import checked_plan, checked_starts, finite_panel
from streamdpc.decomposition.loss import PAPER_BIWEIGHT, Biweight, consistent_biweight
from streamdpc.decomposition.projection import project
from streamdpc.decomposition.selection import fit_components
from streamdpc.decomposition.solver import Component, Problem
from streamdpc.decomposition.sweep import UNWEIGHTED, design


class DPC:
    """Dynamic principal components: the factors whose leads best rebuild a panel.

    Channel j at time t is rebuilt as ``intercept_[j] + sum(loadings[j, i] * factor[t + i])``,
    summed over components. Each component is fitted to what the earlier ones leave.

    Parameters
    ----------
    n_components
        How many components, or ``"auto"`` to add them until ``explained`` is reached.
    n_lags
        The paper's k: one number, one for each component, or ``"auto"`` to choose each by
        ``criterion``. With 0 the components are the ordinary ones.
    standardize
        Give each channel the same weight, whatever its units. Results stay in the data's units.
    criterion
        ``"noise"`` keeps a lag that takes more off the loss than chance would. ``"loo"``,
        ``"aic"``, ``"bic"`` and ``"bng"`` are gdpc's. ``"gain"`` is the paper's rule: add lags
        until the next one takes less than ``min_gain`` off the loss.
    max_lags, max_components
        The most that ``"auto"`` considers.
    explained, min_gain
        Shares of the loss that is left with no component.
    tol, max_iter
        Stop when a sweep takes less than the share ``tol`` off the loss, or after ``max_iter``.

    Attributes
    ----------
    factors_
        For each component, T + k values with mean 0 and variance 1.
    loadings_
        For each component, an (m, k + 1) array whose column i multiplies ``factor[t + i]``.
    intercept_, n_lags_, converged_
        Each channel's intercept, each component's k, and whether every component converged.
    mse_
        The mean squared error, summed over channels.
    explained_variance_ratio_
        For each component. They sum to ``1 - mse_ / total variance``.
    storage_ratio_
        The count of numbers in the fit, over the count in the panel.
    channels_
        The columns' labels, or else their positions.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=302)
    >>> Z = np.column_stack([noise[:-2], noise[1:-1], noise[2:]])
    >>> round(DPC(n_lags=0).fit(Z).explained_variance_ratio_.sum().item(), 1)
    0.4
    >>> round(DPC(n_lags=2).fit(Z).explained_variance_ratio_.sum().item(), 3)
    1.0

    References
    ----------
    Peña, D. and Yohai, V. J. Dynamic Principal Components in the Time Domain. arXiv:1406.4543.
    """

    def __init__(
        self,
        n_components: int | Literal["auto"] = 1,
        n_lags: int | Sequence[int] | Literal["auto"] = 5,
        *,
        standardize: bool = False,
        criterion: str = "noise",
        max_lags: int = 10,
        max_components: int = 5,
        explained: float = 0.9,
        min_gain: float = 0.01,
        tol: float = 1e-5,
        max_iter: int = 2000,
    ) -> None:
        self.n_components = n_components
        self.n_lags = n_lags
        self.standardize = standardize
        self.criterion = criterion
        self.max_lags = max_lags
        self.max_components = max_components
        self.explained = explained
        self.min_gain = min_gain
        self.tol = tol
        self.max_iter = max_iter

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        for name in params.keys() - self.get_params().keys():
            raise ValueError(f"{type(self).__name__} has no argument {name!r}")
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        defaults = type(self)().get_params()
        changed = (f"{k}={v!r}" for k, v in self.get_params().items() if str(v) != str(defaults[k]))
        return f"{type(self).__name__}({', '.join(changed)})"

    def fit(self, Z: Any, y: None = None, *, initial_factors: Any = None) -> Self:
        """Fit an array or frame whose rows are times. NaN is a missing cell.

        ``initial_factors`` warm-starts the fit, from one factor of T + k values a component.
        """
        panel, channels = finite_panel(Z)
        n, m = panel.shape
        for j in np.flatnonzero(np.isnan(panel).all(axis=0)):
            raise ValueError(f"channel {channels[j]!r} has no readings")
        plan = checked_plan(self, n, m)
        starts = None if initial_factors is None else checked_starts(initial_factors, plan, n)
        expect_temporaries(panel)
        centre, unit = self._units(panel)
        problem = self._problem(panel, centre, unit)
        components = fit_components(problem, plan, starts)

        self._centre, self._unit, self._coefs = centre, unit, [c.coef for c in components]
        self._index = getattr(Z, "index", None) if hasattr(Z, "columns") else None
        self._template = Z.iloc[:0].copy() if hasattr(Z, "iloc") else None
        self.channels_ = channels
        self.factors_ = [c.factor for c in components]
        self.loadings_ = [c.coef[:, :-1] * unit[:, None] for c in components]
        self.intercept_ = centre + unit * sum(c.coef[:, -1] for c in components)
        self.n_lags_ = [c.n_lags for c in components]
        self.converged_ = all(c.converged for c in components)
        plain = Problem(problem.z, problem.seen)
        steps = [plain.begin(np.zeros(n)), *components]
        mse = np.array([((plain.scales(c.residuals) * unit) ** 2).sum() for c in steps])
        self.mse_ = float(mse[-1])
        self.explained_variance_ratio_ = -np.diff(mse) / (mse[0] or 1.0)
        stored = sum(n + k + (k + 1) * m for k in self.n_lags_) + m
        self.storage_ratio_ = stored / (n * m)
        self._describe_residuals(problem, components[-1])
        return self

    def reconstruct(self) -> Any:
        """Return the fitted panel as the components rebuild it, missing cells included."""
        self._require_fit()
        return like(self._template, self._rebuild(self.factors_), self._index)

    def transform(self, Z: Any) -> Any:
        """Return the factors that best rebuild new rows under the fitted loadings.

        Row t holds ``factor[t], ..., factor[t + k]`` for each component in turn: all that
        `inverse_transform` needs for that row.
        """
        self._require_fit()
        panel, channels = finite_panel(Z)
        if hasattr(Z, "columns") and self._template is not None:
            for name in set(channels) ^ set(self.channels_):
                raise ValueError(f"channel {name!r} is not in both the fit and the new rows")
            panel = panel[:, [channels.index(name) for name in self.channels_]]
        elif len(channels) != len(self.channels_):
            raise ValueError(f"the fit has {len(self.channels_)} channels, not {len(channels)}")
        factors = project(self._problem(panel, self._centre, self._unit), self._coefs)
        leads = np.concatenate([design(f, len(panel))[:-1] for f in factors]).T
        names = [f"factor_{c}_lead_{i}" for c, k in enumerate(self.n_lags_) for i in range(k + 1)]
        return like(Z, leads, columns=names)

    def fit_transform(self, Z: Any, y: None = None) -> Any:
        return self.fit(Z).transform(Z)

    def inverse_transform(self, F: Any) -> Any:
        """Rebuild rows from what `transform` returned."""
        self._require_fit()
        leads, _ = as_matrix(F)
        loadings = np.hstack(self.loadings_)
        if leads.shape[1] != loadings.shape[1]:
            raise ValueError(f"expected {loadings.shape[1]} columns, not {leads.shape[1]}")
        return like(F, self.intercept_ + leads @ loadings.T, columns=self.channels_)

    def summary(self) -> str:
        """Describe the fit in a few lines."""
        self._require_fit()
        n = len(self.factors_[0]) - self.n_lags_[0]
        ratios = self.explained_variance_ratio_
        lines = [
            f"{type(self).__name__} of {n} rows by {len(self.channels_)} channels",
            "component  lags  explained  cumulative",
            *(
                f"{c:9d}  {k:4d}  {ratios[c]:9.2%}  {ratios[: c + 1].sum():10.2%}"
                for c, k in enumerate(self.n_lags_)
            ),
            f"MSE {self.mse_:.6g}; the fit takes {self.storage_ratio_:.1%} of the panel's storage",
        ]
        if not self.converged_:
            lines.append(f"Not converged after max_iter={self.max_iter} sweeps")
        return "\n".join(lines)

    def _rebuild(self, factors: list[Array]) -> Array:
        n = len(factors[0]) - self.n_lags_[0]
        parts = (design(f, n)[:-1].T @ b.T for f, b in zip(factors, self.loadings_, strict=True))
        return sum(parts, self.intercept_)

    def _require_fit(self) -> None:
        if not hasattr(self, "factors_"):
            raise ValueError(f"this {type(self).__name__} is not fitted yet: call fit first")

    def _biweight(self) -> Biweight | None:
        return None

    def _describe_residuals(self, problem: Problem, last: Component) -> None:
        """Set the attributes that only a robust fit has."""

    def _location_and_spread(self, panel: Array) -> tuple[Array, Array]:
        return np.nanmean(panel, axis=0), np.nanstd(panel, axis=0)

    def _units(self, panel: Array) -> tuple[Array, Array]:
        """Return the centre and unit of each channel, under which the panel has a size near 1."""
        centre, spread = self._location_and_spread(panel)
        spread[spread <= 1e-14 * np.abs(centre)] = 0.0
        common = spread.max() or 1.0
        if self.standardize:
            return centre, np.where(spread > 0, spread, common)
        return centre, np.full(len(centre), common)

    def _problem(self, panel: Array, centre: Array, unit: Array) -> Problem:
        z = np.ascontiguousarray(((panel - centre) / unit).T)
        missing = np.isnan(z)
        z[missing] = 0.0
        return Problem(z, 1.0 - missing if missing.any() else UNWEIGHTED, self._biweight())


class SDPC(DPC):
    """Robust dynamic principal components, which minimise SRS and not MSE.

    SRS sums, over channels, the squared M-scale of the residuals. Take strong seasons out first:
    they look like outliers. The arguments and attributes are those of `DPC`, and these.

    Parameters
    ----------
    b
        The share of a channel's cells that may be outliers, at most 0.5.

    Attributes
    ----------
    srs_, scales_
        The loss, and each channel's M-scale.
    weights_
        (T, m), from 1 for a cell that is fitted exactly to 0 for an outlying or missing one.
    """

    def __init__(
        self,
        n_components: int | Literal["auto"] = 1,
        n_lags: int | Sequence[int] | Literal["auto"] = 5,
        *,
        b: float = PAPER_BIWEIGHT.b,
        standardize: bool = False,
        criterion: str = "noise",
        max_lags: int = 10,
        max_components: int = 5,
        explained: float = 0.9,
        min_gain: float = 0.01,
        tol: float = 1e-5,
        max_iter: int = 2000,
    ) -> None:
        super().__init__(
            n_components,
            n_lags,
            standardize=standardize,
            criterion=criterion,
            max_lags=max_lags,
            max_components=max_components,
            explained=explained,
            min_gain=min_gain,
            tol=tol,
            max_iter=max_iter,
        )
        self.b = b

    def summary(self) -> str:
        return f"{super().summary()}\nSRS {self.srs_:.6g}; {self._n_outlying} outlying cells"

    def _biweight(self) -> Biweight:
        if not isinstance(self.b, Real) or not 0 < self.b <= 0.5:
            raise ValueError(f"b must be above 0 and at most 0.5, not {self.b!r}")
        return PAPER_BIWEIGHT if self.b == PAPER_BIWEIGHT.b else consistent_biweight(float(self.b))

    def _location_and_spread(self, panel: Array) -> tuple[Array, Array]:
        median = np.nanmedian if np.isnan(panel).any() else np.median
        centre = median(panel, axis=0)
        spread = 1.4826 * median(np.abs(panel - centre), axis=0)
        return centre, np.where(spread > 0, spread, np.nanstd(panel, axis=0))

    def _describe_residuals(self, problem: Problem, last: Component) -> None:
        self.scales_ = last.scales * self._unit
        self.srs_ = float((self.scales_**2).sum())
        size = np.minimum(np.abs(last.residuals.T) / (self._biweight().c * last.scales), 1.0)
        weights = (1 - size**2) ** 2
        seen = problem.seen.T if problem.seen.size else 1.0
        self._n_outlying = int(((weights == 0) * seen).sum())
        self.weights_ = like(self._template, weights * seen, self._index)
