"""The solvers as users see them: immutable settings."""

from typing import Literal

from jaxsmooth.core.arguments import check_choice, check_count
from jaxsmooth.core.pytree import Numeric, number, pytree, static


@pytree
class ADMM:
    """The alternating direction method of multipliers. It takes every model.

    Quadratic terms go into the smoother; each other term is split off and handled by its prox.

    Attributes:
        rho: the weight of the splitting: a scalar, or a dict by term name (`"dynamics"`,
            `"likelihood"`, `"priors[0]"`; see `Solution.rho`). `None` sets it from the data's scale.
        max_iters: the iteration limit.
        tol: the bound on the relative errors; by default 1e-5, or 3e-5 in float32.
        gradient: "implicit" differentiates the solution, in constant memory. "unrolled" runs
            exactly `max_iters` iterations and differentiates through them, ρ included.
        adaptive: whether ρ is adjusted along the way; by default it is, unless `consensus`.
        relaxation: between 0 and 2; by default 1.6, or 1 with `consensus` or `StudentT`.
        consensus: run the plain iteration (11) of Schamberg et al. from zero, with the smooth
            likelihoods split at the state and nothing folded into the smoother. ρ defaults to 1.
        history: whether to record the errors and objective of every iteration.
    """

    rho: Numeric = number("positive", default=None)
    max_iters: int = static(default=10_000)
    tol: Numeric = number("nonnegative", default=None)
    gradient: Literal["implicit", "unrolled"] = static(default="implicit")
    adaptive: bool | None = static(default=None, kw_only=True)
    relaxation: Numeric = number("relaxation", default=None, kw_only=True)
    consensus: bool = static(default=False, kw_only=True)
    history: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        _check_limit(self.max_iters, "ADMM")
        check_choice(self.gradient, "ADMM.gradient", ("implicit", "unrolled"))


@pytree
class InteriorPoint:
    """A primal-dual predictor-corrector method, whose Newton step is the smoother.

    It needs a few tens of iterations however stiff the model, but takes no `GroupL2`, `Nuclear` or
    user's penalty. Gradients are implicit.

    Attributes:
        max_iters: the iteration limit.
        tol: the bound on the relative errors; by default 1e-10, or 1e-5 in float32.
        history: whether to record the errors and objective of every iteration.
    """

    max_iters: int = static(default=200)
    tol: Numeric = number("nonnegative", default=None)
    history: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        _check_limit(self.max_iters, "InteriorPoint")


Solver = ADMM | InteriorPoint


def _check_limit(max_iters: object, owner: str) -> None:
    if check_count(max_iters, f"{owner}.max_iters") > 10**9:
        raise ValueError(f"{owner}.max_iters must be at most 10⁹, but got {max_iters}.")
