"""Large meshes, two ranks against one, and memory over many steps:  scaling.py [PART...]"""

import sys
from pathlib import Path

from common import FITTED, process, run_case

TOLERANCE = (FITTED, "time={end = 1, tolerance = 1e-6}")
CUBE = ("equation.initial=x*(1 - x^6) * y*(1 - y^6) * z*(1 - z^6)", "output.probes=")


def large() -> None:
    baseline = Path(__file__).with_name("by_hand.py")
    process(baseline, "factor", 8)
    floor, run = process(baseline, "factor", 1024)[0], run_case([1024] * 2, *TOLERANCE, check=True)
    print(
        f"1024²: {run.seconds:.1f} s and {run.gigabytes:.2f} GB for an error of {run.error:.1e}; "
        f"{run.seconds / floor:.2f} times a mesh and one factorisation ({floor:.1f} s)"
    )


def ranks() -> None:
    run_case([4] * 3, *TOLERANCE, *CUBE)
    for name, cells, changes in (
        ("krylov", [79] * 3, TOLERANCE + CUBE),
        ("krylov", [256] * 2, TOLERANCE),
        ("sdirk", [256] * 2, (*TOLERANCE, "time.method=sdirk")),
        ("1000 steps", [256] * 2, ()),
        ("krylov", [512] * 2, TOLERANCE),
    ):
        pairs = [[run_case(cells, *changes, ranks=n) for n in (1, 2)] for _ in range(3)]
        one, two = sorted(pairs, key=lambda pair: pair[0].seconds / pair[1].seconds)[1]
        print(
            f"{cells}, {name}: {one.seconds:.1f} s on 1 rank, {two.seconds:.1f} s on 2 "
            f"({two.report['solver']}): speed-up {one.seconds / two.seconds:.2f}"
        )


def memory() -> None:
    for steps in (1000, 10_000):
        run = run_case([256] * 2, f"time.steps={steps}")
        print(f"256², {steps} steps: peak memory {1e3 * run.gigabytes:.1f} MB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (large, ranks, memory)}
    run_case([8, 8], *TOLERANCE)  # compiles the forms
    for name in sys.argv[1:] or parts:
        parts[name]()
