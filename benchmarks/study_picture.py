"""Draws the README's picture, docs/images/readme.png, from the README's own example."""

import pathlib
import re

import matplotlib.pyplot as plt

import jaxsmooth as js

ROOT = pathlib.Path(__file__).parents[1]


def run():
    example = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1], example)
    y = example["y"]
    gaussian = js.Model(js.Dynamics(noise_cov=js.Free()), js.likelihoods.Gaussian(js.Free()))
    ax = plt.subplots(figsize=(9, 3), layout="constrained")[1]
    ax.plot(y, ".", color="0.65", ms=4, label="data")
    ax.plot(js.smooth(js.fit(gaussian, y).model, y).states, "C1", label="Kalman smoother, fitted")
    ax.plot(example["solution"].states, "C0", lw=2.2, label="jaxsmooth: ℓ1 steps, Huber loss")
    ax.set(xlabel="step", ylabel="value (cut to −8 … 16)", ylim=(-8, 16))
    ax.legend(loc="upper left", ncols=3)
    ax.figure.savefig(ROOT / "docs/images/readme.png", dpi=100)
