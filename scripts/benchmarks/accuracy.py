"""True error against run time, for femmemory's methods and the baselines:  accuracy.py [PICTURE]"""

import math
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import FITTED, process, run_case, true_error
from matplotlib.figure import Figure

CELLS = 256
HERE = Path(__file__).parent

type Curves = dict[str, list[tuple[float, float]]]


def note(curves: Curves, name: str, setting: str, seconds: float, error: float) -> None:
    curves.setdefault(name, []).append((seconds, error))
    print(f"{name:28}{setting:44}{seconds:8.2f} s   error {error:.1e}", flush=True)


def square() -> Curves:
    """Whole processes on the paper's problem."""
    curves: Curves = {}

    def measure(name: str, setting: str, *changes: str, repeats: int = 1) -> tuple[float, float]:
        runs = [run_case([CELLS] * 2, *changes, check=True) for _ in range(repeats)]
        run = sorted(runs, key=lambda run: run.seconds)[repeats // 2]
        note(curves, name, f"{setting}, {run.report['solves']} solves", run.seconds, run.error)
        return run.seconds, run.error

    run_case([8, 8], FITTED, "time={end = 1}")  # compiles the forms
    found = {}
    for method in ("krylov", "sdirk"):
        for tolerance in (1e-3, 1e-4, 1e-6, 1e-8):
            time = f"time={{end = 1, tolerance = {tolerance}, method = '{method}'}}"
            repeats = 3 if tolerance == 1e-6 else 1
            found[method, tolerance] = measure(
                method, f"{tolerance:g}", FITTED, time, repeats=repeats
            )

    def weighted(steps: int) -> tuple[float, float]:
        # The shortest sum that leaves the error to the steps.
        fit = "memory.0.tolerance=1e-7", "memory.0.window=[0.01, 1]"
        return measure(
            "weighted (the paper)", f"{steps} steps", FITTED, *fit, f"time.steps={steps}"
        )

    weighted(300), weighted(1000)
    error = weighted(4000)[1]
    targets = {"the tolerance": 1e-6, "the error of krylov": found["krylov", 1e-6][1]}
    for name, target in targets.items():
        seconds = weighted(100 * math.ceil(40 * math.sqrt(error / target)))[0]
        gains = [
            f"{m} is {seconds / found[m, 1e-6][0]:.1f} times faster" for m in ("krylov", "sdirk")
        ]
        print(f"Against the weighted scheme at {name}: {', '.join(gains)}")
    for steps in (100, 400):
        graded = FITTED, f"time.steps={steps}", "time.grading=3"
        measure("weighted, graded", f"{steps} steps", *graded)
    with tempfile.TemporaryDirectory() as folder:
        process(HERE / "by_hand.py", "l1", 8, 100, file := f"{folder}/l1.npz")
        for steps in (300, 1000, 2000):
            seconds = process(HERE / "by_hand.py", "l1", CELLS, steps, file)[0]
            error = true_error(CELLS, **np.load(file))
            note(curves, "L1, full history", f"{steps} steps", seconds, error)
    return curves


def interval() -> Curves:
    """Solves alone, without start-up, on a problem small enough for pycaputo."""
    import small_problem  # starts MPI, so it comes after the child processes

    curves: Curves = {}
    for name, setting, seconds, error in small_problem.measurements():
        note(curves, name, setting, seconds, error)
    return curves


if __name__ == "__main__":
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    titles = (
        f"The paper's problem, {CELLS}² cells: whole process",
        "Caputo, 32 cells: the solve alone",
    )
    for axes, title, curves in zip(
        figure.subplots(1, 2), titles, (square(), interval()), strict=True
    ):
        for name, points in curves.items():
            axes.loglog(*np.transpose(points), "o-", label=name)
        axes.set(title=title, xlabel="seconds", ylabel="relative L² error")
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "accuracy.png", dpi=90)
