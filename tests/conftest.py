"""Settings for every test: float64, strict shapes, and quick compilation."""

import importlib.metadata
import os
import pathlib
import sys

import pytest

# The problems here are small, so nearly all the time goes to compiling them.
_flags = ["--xla_backend_optimization_level=0"]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_flags))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core already has a test process
os.environ.setdefault("MPLBACKEND", "Agg")

import hypothesis  # noqa: E402
import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def data_dir():
    """The folder of real recordings that docs/development.md lists."""
    folder = os.environ.get("JAXSMOOTH_DATA")
    if not folder:
        pytest.skip("JAXSMOOTH_DATA is unset, so the real recordings cannot be found")
    return pathlib.Path(folder)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled kernel holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _tidy_up(request):
    yield
    if request.node.get_closest_marker("slow"):  # a full grid would exhaust them within one module
        jax.clear_caches()
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
