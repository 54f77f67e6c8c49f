"""`jax.jit`, with the compiler options that suit this library wherever JAX allows any."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import lax

from jaxsmooth.core.pytree import is_traced

F = TypeVar("F", bound=Callable[..., Any])


def cpu_options(*, narrow: bool = False) -> dict[str, Any]:
    """Options for a whole program on a CPU. They are private to XLA, so tied to tested versions.

    `narrow` says that the program's arrays have short rows.
    """
    options: dict[str, Any] = {}
    if jax.__version_info__ < (0, 11):
        # A solve is hundreds of small kernels, which the older generator compiles twice as fast.
        options["xla_cpu_use_fusion_emitters"] = False
    if jax.__version_info__ < (0, 13):
        # Plain reductions would go to a library that is slow on tall arrays; see `core.reductions`.
        options |= {"xla_cpu_experimental_ynn_fusion_type": ""} if narrow else {}
    return options


def jit(function: F, **settings: Any) -> F:
    """Options can be given only to the outermost `jit`, so a nested call goes without."""
    nested = jax.jit(function, **settings)
    outermost = jax.jit(function, compiler_options=cpu_options() or None, **settings)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        inside = is_traced((args, kwargs, lax.neg(np.int32(0))))  # under jit, even that is traced
        return (nested if inside else outermost)(*args, **kwargs)

    return cast(F, call)
