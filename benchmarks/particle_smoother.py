"""The sequential Monte Carlo baseline of Schamberg et al., for a scalar state that starts at zero."""

import jax
import jax.numpy as jnp


def particle_filter(key, propose, log_likelihood, steps, count):
    """Each step's `count` particles after systematic resampling, `(steps, count)`.

    `propose(key, x)` draws the next states, and `log_likelihood(n, x)` weighs them.
    """

    def advance(x, now):
        n, keys = now[0], jax.random.split(now[1])
        x = propose(keys[0], x)
        cumulative = jnp.cumsum(jax.nn.softmax(log_likelihood(n, x)))
        points = (jnp.arange(count) + jax.random.uniform(keys[1])) / count
        x = x[jnp.minimum(jnp.searchsorted(cumulative, points), count - 1)]
        return x, x

    inputs = (jnp.arange(steps), jax.random.split(key, steps))
    return jax.lax.scan(advance, jnp.zeros(count), inputs)[1]


def backward_paths(key, particles, log_transition):
    """As many smoothed paths as particles, by backward sampling with `log_transition(next, x)`."""

    def retreat(later, now):
        x, key = now
        chosen = x[jax.random.categorical(key, log_transition(later[:, None], x[None, :]))]
        return chosen, chosen

    inputs = (particles[:-1], jax.random.split(key, len(particles) - 1))
    return jnp.vstack(
        [jax.lax.scan(retreat, particles[-1], inputs, reverse=True)[1], particles[-1]]
    )
