"""`forecast`: the states and the data past the last step."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.core import compiling, linalg
from jaxsmooth.core.arguments import check_count
from jaxsmooth.core.markers import PerStep, as_operator
from jaxsmooth.core.pytree import describe, number_fields, pytree, static
from jaxsmooth.kalman import Scan
from jaxsmooth.model.data import split_missing
from jaxsmooth.model.description import Model
from jaxsmooth.model.padding import padded, resized
from jaxsmooth.plot.axes import Axes
from jaxsmooth.posterior import entry
from jaxsmooth.posterior.bands import Uncertainty, of_series
from jaxsmooth.posterior.simulation import as_given
from jaxsmooth.smoothing import ready, report
from jaxsmooth.solvers.options import Solver


@pytree
class Forecast:
    """The next H = `steps` states and data, given the data so far."""

    _posterior: Uncertainty
    _model: Model
    _series: dict[str, Array]
    steps: int = static()

    @property
    def states(self) -> Array:
        """`(H, K)`: the MAP estimate of the future states."""
        return self._posterior.states[..., -self.steps :, :]

    @property
    def cov(self) -> Array:
        """`(H, K, K)`: their covariances."""
        return self._posterior.cov[..., -self.steps :, :, :]

    @property
    def status(self) -> Array:
        """An integer that equals one `Status`."""
        return self._posterior.status

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds on the future states, each `(H, K)`."""
        lower, upper = self._posterior.interval(level)
        return lower[..., -self.steps :, :], upper[..., -self.steps :, :]

    def sample(self, key: Any, count: int = 1) -> tuple[Array, Any]:
        """`count` futures: states `(count, H, K)`, and data as from `simulate` with that axis."""
        keys = jax.random.split(entry.as_key(key))
        paths = self._posterior.sample(keys[0], count)
        drawn = _emitted(self._model, self._series, keys[1], paths, self.steps)
        return paths[:, -self.steps :], as_given(self._model, drawn)

    def data_interval(
        self, level: float = 0.95, *, draws: int = 1000, key: Any = 0
    ) -> tuple[Any, Any]:
        """Lower and upper bounds on the future data, measurement noise included, shaped like `y`.

        They are exact for a Gaussian model, and otherwise quantiles of `draws` futures.
        """
        model, posterior = self._model, self._posterior
        if posterior.method != "exact" or not all(
            each.is_gaussian for each in model.named_likelihoods().values()
        ):
            _, y = self.sample(key, check_count(draws, "draws", 2))
            lower, upper = (
                jax.tree.map(lambda a, side=side: entry.empirical_interval(a, level, 0)[side], y)
                for side in (0, 1)
            )
            return lower, upper
        if posterior.states.ndim > 2:
            raise ValueError("This Forecast holds a batch; call data_interval inside jax.vmap.")
        lower, upper = {}, {}
        for name, each in model.named_likelihoods().items():
            centre = each.predictor(posterior.states)
            noise = linalg.diagonal(as_operator(each.cov, centre.shape[1]))  # type: ignore[attr-defined]
            variance = each.predictor_variances(posterior.cov) + noise
            bounds = entry.normal_interval(centre[-self.steps :], variance[-self.steps :], level)
            lower[name], upper[name] = bounds
        return as_given(model, lower), as_given(model, upper)

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the past and the future, with the options of `jaxsmooth.plot.states`.

        With one likelihood it shows the data and their mean, if that is known; else the states.
        """
        likelihood, y = self._model.likelihood, None
        if not isinstance(likelihood, dict) and likelihood.has_mean and "components" not in options:
            y, options = self._series["likelihood"], {"likelihood": likelihood} | options
        ax = self._posterior.plot(y, ax, **options)
        ax.axvline(ax.lines[-1].get_xdata()[-self.steps], color="0.4", linestyle=":")
        return ax

    def __repr__(self) -> str:
        return f"Forecast(states={describe(self.states)}, method={self._posterior.method!r})"


def forecast(
    model: Model,
    y: Any,
    steps: int,
    *,
    draws: int = 200,
    key: Any = 0,
    solver: Solver | None = None,
    scan: Scan = "auto",
    observed: Any = None,
) -> Forecast:
    """The states and data of the `steps` steps that follow `y`, with their uncertainty.

    The future is smoothed as missing data, so constraints and priors hold there too. Any `PerStep`
    in `model` must cover it, with N + `steps` entries. The other arguments are as for `uncertainty`.
    """
    steps = check_count(steps, "steps")
    model, series = ready(model, y, observed)
    length = len(next(iter(series.values())))
    for name, value, _ in number_fields(model):
        if isinstance(value, PerStep) and jnp.shape(value.array)[:1] != (length + steps,):
            raise ValueError(
                f"{name} is a PerStep of shape {jnp.shape(value.array)}, but to forecast it must "
                f"cover the {length} steps of y and the {steps} after them: {length + steps} in all."
            )
    given = padded(model, series, steps)
    posterior = of_series(given, None, "auto", draws, key, solver, scan)
    series = {name: resized(y, length + steps) for name, y in given.series.items()}
    report(posterior.status, "forecast", model, series, solver)
    return Forecast(posterior, model, series, steps)


@functools.partial(compiling.jit, static_argnames="steps")
def _emitted(
    model: Model, series: dict[str, Array], key: Array, paths: Array, steps: int
) -> dict[str, Array]:
    data, drawn = split_missing(series), {}
    for index, (name, each) in enumerate(model.named_likelihoods().items()):
        keys = jax.random.split(jax.random.fold_in(key, index), len(paths))
        drawn[name] = jax.vmap(each.emit, (0, 0, None))(keys, paths, data[name])[:, -steps:]
    return drawn
