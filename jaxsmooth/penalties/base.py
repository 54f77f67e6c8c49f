"""What solvers may ask of a function, and the pieces from which piecewise ones are built."""

from collections.abc import Iterator
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsmooth.core.pytree import Numeric

# Which entries of an (N, D) argument depend on each other in the prox: none, those of one
# component over "time", those of one step over the "state", or all.
Coupling = Literal["none", "time", "state", "all"]


class Hinge(NamedTuple):
    """weight · max over lower ≤ u ≤ upper of u (r − centre) − softness u²/2, entry by entry."""

    weight: Numeric
    lower: Numeric
    upper: Numeric
    centre: Numeric = 0.0
    softness: Numeric = 0.0


class Square(NamedTuple):
    """weight · r²/2, entry by entry."""

    weight: Numeric


class Wall(NamedTuple):
    """The constraint sign · (r − bound) ≤ 0, entry by entry. An infinite bound is none."""

    bound: Numeric
    sign: float


class Sphere(NamedTuple):
    """The constraint ‖rₙ‖₂ ≤ radius at each step."""

    radius: Numeric


class Diamond(NamedTuple):
    """The constraint ‖rₙ‖₁ ≤ radius at each step."""

    radius: Numeric


Piece = Hinge | Square | Wall | Sphere | Diamond


class Requirement(NamedTuple):
    """A condition on input. `holds` is true where it is met; `values` are quoted where it is not."""

    name: str
    rule: str
    holds: Any
    values: Any


class Penalty:
    """A function of an `(N, D)` array, with its proximal operator."""

    @property
    def coupling(self) -> Coupling:
        """`prox` takes a `step` that differs between entries only where they are not coupled."""
        return "all"

    is_constraint: ClassVar[bool] = False

    def value(self, r: Array) -> Array:
        """The penalty of `r`; infinite if `r` breaks a constraint."""
        raise NotImplementedError

    def prox(self, r: Array, step: Numeric) -> Array:
        """The z that minimises `step * value(z) + ½‖z − r‖²`."""
        raise NotImplementedError

    def pieces(self) -> tuple[Piece, ...] | None:
        """The function as a sum that the interior-point method can take, if it is one."""
        return None

    def requirements(self, name: str) -> Iterator[Requirement]:
        """Conditions on the parameters beyond each one's own domain."""
        yield from ()


class Separable(Penalty):
    """A sum of losses, one for each entry, or one for each step if coupled over the "state"."""

    @property
    def coupling(self) -> Coupling:
        return "none"

    def value(self, r: Array) -> Array:
        return jnp.sum(self.losses(jnp.asarray(r)))

    def losses(self, r: Array) -> Array:
        raise NotImplementedError

    def excess(self, r: Array) -> Array:
        """The losses above their least possible values: the yardstick of relative tolerances."""
        return self.losses(r)


def soft_threshold(r: Array, threshold: Numeric) -> Array:
    # Reverse mode keeps two booleans an entry for this, and three floats for r − clip(r).
    return jnp.where(jnp.abs(r) < threshold, 0, r - jnp.where(r > 0, threshold, -threshold))
