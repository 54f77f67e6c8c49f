"""Runs each `bench_*.py` (speed and memory) in a process of its own, or those named.

`study_*.py` files reproduce the papers' statistical results, and run only when named.
"""

import argparse
import importlib
import pathlib
import subprocess
import sys

import jax

from benchmarks.harness import HEADER

FOLDER = pathlib.Path(__file__).parent


def main():
    modules = {
        p.stem.split("_", 1)[1]: p.stem
        for p in sorted(FOLDER.glob("*_*.py"))
        if p.stem.startswith(("bench_", "study_"))
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(modules))
    names = parser.parse_args().names or [n for n, m in modules.items() if m.startswith("bench")]
    if unknown := set(names) - set(modules):
        parser.error(f"unknown: {', '.join(unknown)}; choose from {', '.join(modules)}")
    if len(names) > 1:
        codes = [subprocess.call([sys.executable, "-m", "benchmarks", name]) for name in names]
        return int(any(codes))
    jax.config.update("jax_enable_x64", True)
    print(f"\n### {names[0]} (JAX {jax.__version__}, {jax.devices()[0].device_kind})\n", flush=True)
    module = importlib.import_module(f"benchmarks.{modules[names[0]]}")
    if modules[names[0]].startswith("bench"):
        print(HEADER, flush=True)
    module.run()
    return 0


if __name__ == "__main__":
    sys.exit(main())
