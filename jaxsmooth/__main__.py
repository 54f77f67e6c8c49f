"""`python -m jaxsmooth`: finds the step in the flow of the Nile."""

import argparse
import sys

import jax
import numpy as np

from jaxsmooth import __version__, trend_filter
from jaxsmooth.recipes.inputs import noise_level

# Annual flow at Aswan, 1871–1970, in 10⁸ m³. Public domain; from Cobb, The Problem of the Nile:
# Conditional Solution to a Changepoint Problem (1978).
_YEARS = np.arange(1871, 1971)
# fmt: off
_FLOW = np.array([
    1120, 1160,  963, 1210, 1160, 1160,  813, 1230, 1370, 1140,
     995,  935, 1110,  994, 1020,  960, 1180,  799,  958, 1140,
    1100, 1210, 1150, 1250, 1260, 1220, 1030, 1100,  774,  840,
     874,  694,  940,  833,  701,  916,  692, 1020, 1050,  969,
     831,  726,  456,  824,  702, 1120, 1100,  832,  764,  821,
     768,  845,  864,  862,  698,  845,  744,  796, 1040,  759,
     781,  865,  845,  944,  984,  897,  822, 1010,  771,  676,
     649,  846,  812,  742,  801, 1040,  860,  874,  848,  890,
     744,  749,  838, 1050,  918,  986,  797,  923,  975,  815,
    1020,  906,  901, 1170,  912,  746,  919,  718,  714,  740,
], float)
# fmt: on


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m jaxsmooth", description=__doc__)
    parser.add_argument("--output", default="nile.png", help="where to save the figure")
    output = parser.parse_args(argv).output

    device = jax.devices()[0]
    print(
        f"jaxsmooth {__version__}, JAX {jax.__version__}, on {device.platform} ({device.device_kind})"
    )
    # Sums of N noise terms reach about σ√N, so this weight admits only steps that noise cannot make.
    result = trend_filter(_FLOW, noise_level(_FLOW) * len(_FLOW) ** 0.5, order=0, times=_YEARS)
    step = int(np.argmax(np.abs(np.diff(result.trend)))) + 1
    print("Annual flow of the Nile at Aswan, 1871-1970 (Cobb 1978), in 10^8 cubic metres.")
    print(
        f"Total variation finds {len(result.knots)} step(s) in {int(result.solution.iterations)} "
        f"iterations. In {_YEARS[step]} the mean flow falls from {_FLOW[:step].mean():.0f} "
        f"to {_FLOW[step:].mean():.0f}."
    )
    try:
        ax = result.plot()
    except ImportError:
        print("Install matplotlib to get the figure too.")
        return 0
    ax.set(xlabel="year", ylabel="flow (10⁸ m³)", title=f"The Nile steps down in {_YEARS[step]}")
    try:
        ax.figure.savefig(output, dpi=120)
    except (OSError, ValueError) as error:
        print(f"Cannot save the figure as {output}: {error}", file=sys.stderr)
        return 1
    print(f"Saved the figure as {output}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
