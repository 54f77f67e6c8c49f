"""Spike trains whose rate depends on the state and on their own recent past."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.core.markers import PerStep
from jaxsmooth.core.pytree import Numeric, number, pytree
from jaxsmooth.likelihoods.base import Data
from jaxsmooth.likelihoods.counts import PoissonCounts, PoissonLoss
from jaxsmooth.penalties.term import Term

_MOST_SHIFTS = 32  # up to here, shifted sums are quicker than a convolution


@pytree
class PointProcess(PoissonCounts):
    """One neuron's spikes in bins of width `dt`, with log rate η + Σₘ `history`[m − 1] s[j − m].

    This is equations (23) and (24) of Schamberg et al. Data `(N, J)` are N trials of J bins, with
    one state for each trial and a history that starts afresh in each. Data `(N,)` are one train,
    with one state for each bin. `matrix` has one row and `history` is `(M,)`. A missing bin adds no
    loss, and counts as silent in the history of later ones.

    The bins reduce to a count and an exposure for each step before the solver starts. The loss
    leaves out the history's own term, which does not depend on the state. `mean` is `(N, 1)`, the
    spikes expected in a bin with no recent spike.
    """

    dt: Numeric = number("positive", default=1.0)
    history: Numeric = number("real", default=None)
    own_shapes, counts_bins = ("history", "dt"), True

    @property
    def _lags(self) -> int:
        return 0 if self.history is None else jnp.size(self.history)

    def predictors(self, columns: int) -> int:
        return 1

    def inverse_link(self, eta: Array) -> Array:
        return self.dt * jnp.exp(eta)

    def history_effect(self, spikes: Array) -> Array:
        """What earlier spikes add to the log rate of each bin."""
        if not self._lags:
            return jnp.zeros_like(spikes)
        history = jnp.atleast_1d(self.history)
        trains = spikes.T if spikes.shape[1] == 1 else spikes
        if (lags := len(history)) <= _MOST_SHIFTS:
            padded = jnp.pad(trains, ((0, 0), (lags, 0)))
            shifted = (history[m] * padded[:, lags - 1 - m : -1 - m] for m in range(lags))
            return sum(shifted, jnp.zeros_like(trains)).reshape(spikes.shape)
        effect = lax.conv_general_dilated(
            trains[:, None, :],
            history[None, None, ::-1],
            window_strides=(1,),
            padding=[(len(history), 0)],
            precision=lax.Precision.HIGHEST,
        )
        return effect[:, 0, :-1].reshape(spikes.shape)

    def terms(self, data: Data, states: int, name: str) -> tuple[Term, ...]:
        widths = jnp.where(data.observed, self.dt * jnp.exp(self.history_effect(data.values)), 0)
        loss = PoissonLoss(*(jnp.sum(a, axis=1, keepdims=True) for a in (data.values, widths)))
        observed = jnp.any(data.observed, axis=1, keepdims=True)
        return (self.on_predictor(loss, observed, states, name),)

    def check_shapes(self, name: str, states: int, channels: int) -> None:
        if isinstance(self.history, PerStep) or (self._lags and jnp.ndim(self.history) > 1):
            raise ValueError(f"{name}.history must be a vector, with one weight for each lag.")
        if isinstance(self.dt, PerStep) or jnp.ndim(self.dt):
            raise ValueError(f"{name}.dt must be a scalar, the width of every bin.")

    def recalls(self, columns: int) -> str | None:
        return "history" if self._lags and columns == 1 else None

    def constant(self, data: Data, states: int) -> Array:
        return -data.total(data.values * (jnp.log(self.dt) + self.history_effect(data.values)))

    def misfit_constant(self, data: Data, held: Array, states: int) -> Array:
        """The deviance has the log of each step's whole exposure, and the density that of each bin."""
        effect = self.history_effect(data.values)
        total = jnp.sum(jnp.where(data.observed, jnp.exp(effect), 0), axis=1, keepdims=True)
        return jnp.sum(data.only(held).values * (jnp.log(jnp.where(total > 0, total, 1)) - effect))

    def emit(self, key: Array, states: Array, past: Data) -> Array:
        shape, eta = past.values.shape, self.predictor(states)
        # A bin spikes if the history's effect exceeds this.
        needed = jnp.log(jax.random.uniform(key, shape, eta.dtype) / self.dt) - eta
        if not self._lags:
            return (needed < 0).astype(eta.dtype)
        history = jnp.atleast_1d(self.history)
        by_bin = jax.tree.map(lambda a: a if shape[1] == 1 else a.T, (needed, past))

        def advance(recent: Array, now: tuple[Array, Data]) -> tuple[Array, Array]:
            spike = jnp.sum(history[:, None] * recent, axis=0) > now[0]
            spike = jnp.where(now[1].observed, now[1].values, spike)
            return jnp.concatenate([spike[None], recent[:-1]]), spike

        silence = jnp.zeros((len(history), by_bin[0].shape[1]), eta.dtype)
        spikes = lax.scan(advance, silence, by_bin)[1]
        return spikes if shape[1] == 1 else spikes.T
