"""Spike trains whose rate depends on the state and on their own recent past."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.core.pytree import Numeric, number, pytree
from jaxsmooth.likelihoods.base import Data, Likelihood
from jaxsmooth.likelihoods.counts import PoissonLoss, at_least_zero
from jaxsmooth.penalties.base import Requirement
from jaxsmooth.penalties.term import Term

_MOST_SHIFTS = 32  # up to here, shifted sums are quicker than a convolution


@pytree
class PointProcess(Likelihood):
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

    def predictors(self, columns: int) -> int:
        return 1

    def inverse_link(self, eta: Array) -> Array:
        return self.dt * jnp.exp(eta)

    def history_effect(self, spikes: Array) -> Array:
        """What earlier spikes add to the log rate of each bin."""
        if self.history is None or jnp.size(self.history) == 0:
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

    def requirements(self, data: Data, name: str) -> Iterator[Requirement]:
        yield at_least_zero(data, name)
