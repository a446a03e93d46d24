"""The cost of a step, of a kernel fit and of a checkpoint, each beside what it is compared with."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from by_hand import Square, heat_steps
from common import oracles
from threadpoolctl import threadpool_limits

import femmemory as fm

TEN_TERMS = fm.PowerKernel(0.5, 1.0, terms=10, interval=(0, 1000))


def weighted_run(square: Square, kernel: fm.Kernel | None) -> fm.Run:
    problem = fm.Problem(
        square.V,
        capacity=square.mass,
        memory=[fm.Memory(kernel, square.mass)] if kernel else [],
        stiffness=square.stiffness,
        bcs=square.bcs,
        initial=oracles.paper_initial,
    )
    return fm.solve(problem, fm.Weighted(end=1.0, steps=10_000))


def medians(*loops: Iterator, rounds: int, steps: int) -> np.ndarray:
    """Seconds per step. The loops take turns, so that noise strikes all alike.

    The first third of a turn does not count: it refills the caches, as a real run does only once.
    """
    seconds = np.zeros((rounds, len(loops), steps))
    for index in np.ndindex(seconds.shape):
        start = time.perf_counter()
        next(loops[index[1]])
        seconds[index] = time.perf_counter() - start
    return np.median(seconds[:, :, steps // 3 :].mean(axis=2), axis=0)


def step_costs() -> None:
    square = Square(256)
    loops = weighted_run(square, TEN_TERMS), weighted_run(square, None), heat_steps(square, 1e-4)
    memory, plain, by_hand = medians(*loops, rounds=25, steps=90)
    print(f"A step at 256² with 10 terms: {1e3 * memory:.1f} ms")
    print(f"  {memory / plain:.2f} times one without memory ({1e3 * plain:.1f} ms)")
    print(
        f"  {memory / by_hand:.2f} times one of a hand-written heat loop ({1e3 * by_hand:.1f} ms)"
    )


def growth() -> None:
    sizes = (128, 405, 1280)  # the unknowns grow tenfold each time
    loops = [weighted_run(Square(cells), TEN_TERMS) for cells in sizes]
    for cells, step in zip(sizes, medians(*loops, rounds=5, steps=30), strict=True):
        each = 1e9 * step / (cells + 1) ** 2
        print(f"A step at {cells}²: {1e3 * step:.1f} ms, or {each:.0f} ns per unknown")


def checkpoint_cost() -> None:
    square, rates = Square(512), np.geomspace(1, 1e5, 20)
    kernel = fm.ExponentialKernel(rates**0.5, rates)
    with tempfile.TemporaryDirectory(dir=Path.cwd()) as folder:  # a real disk, unlike some /tmp
        saving = fm.record(weighted_run(square, kernel), folder, checkpoint_seconds=0)
        both, step = medians(saving, weighted_run(square, kernel), rounds=8, steps=3)
        saving.close()
    print(
        f"A checkpoint at 512² with 20 terms: {both - step:.2f} s, or {both / step - 1:.1f} steps"
    )


def fit_costs() -> None:
    kernels = [fm.PowerKernel(alpha) for alpha in (0.05, 0.5, 0.95)]
    kernels += [fm.MittagLefflerKernel(0.5), fm.MatrixDiffusionKernel("cylinder", 1.0)]
    kernels[-1].fit(window=(0.1, 1))  # loads SciPy
    for start, tolerance in ((1e-2, 1e-6), (1e-2, 1e-8), (1e-2, 1e-10), (1e-6, 1e-6), (1e-6, 1e-8)):
        seconds, terms = [], []
        for kernel in kernels:
            began = time.perf_counter()
            terms.append(len(kernel.fit(window=(start, 1), tolerance=tolerance).rates))
            seconds.append(time.perf_counter() - began)
        print(
            f"Fits to {tolerance:g} on [{start:g}, 1]: {terms} terms, {max(seconds):.3f} s at most"
        )


if __name__ == "__main__":
    threadpool_limits(1)
    step_costs()
    checkpoint_cost()
    fit_costs()
    growth()
