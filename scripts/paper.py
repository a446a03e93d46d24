"""Recomputes Table 1 and Figures 1 to 7 of the paper:  python scripts/paper.py [FOLDER]"""

import sys
import warnings
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import femmemory as fm

ALPHAS, CELLS, REFERENCE_STEPS = (0.25, 0.5, 0.75), 64, 1000


def kernel(alpha: float = 0.5, terms: int = 10) -> fm.PowerKernel:
    return fm.PowerKernel(alpha, 1.0, terms=terms, interval=(0.0, 1000.0))


@cache
def solution(steps: int, sigma: float, c: float = 1.0, alpha: float = 0.5) -> np.ndarray:
    """u[n, i, j] at t = n/steps and (x, y) = (i, j)/CELLS."""
    square = mesh.create_unit_square(MPI.COMM_SELF, CELLS, CELLS)
    space = fem.functionspace(square, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mass = u * v * ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    i, j = np.rint(space.tabulate_dof_coordinates()[:, :2].T * CELLS).astype(int)
    rim = np.flatnonzero((i % CELLS == 0) | (j % CELLS == 0)).astype(np.int32)
    problem = fm.Problem(
        space,
        capacity=mass,
        memory=[fm.Memory(kernel(alpha), c * mass)] if c else [],
        stiffness=ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        bcs=[fem.dirichletbc(0.0, rim, space)],
        initial=lambda x: x[0] * (1 - x[0] ** 6) * x[1] * (1 - x[1] ** 6),
    )
    history = np.zeros((steps + 1, CELLS + 1, CELLS + 1))
    for n, state in enumerate(fm.solve(problem, fm.Weighted(end=1.0, steps=steps, sigma=sigma))):
        history[n, i, j] = state.u.x.array
    return history


def table() -> str:
    fits = [kernel(alpha).fit() for alpha in ALPHAS]
    rows = [["i", *(f"{name} (α = {alpha})" for alpha in ALPHAS for name in "ab")], ["---"] * 7]
    for i in range(10):
        rows.append([str(i + 1), *(f"{x[i]:.6e}" for f in fits for x in (f.amplitudes, f.rates))])
    rows.append(["γ₂", *(cell for fit in fits for cell in (f"{fit.instant:.6e}", ""))])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def kernels(left: Axes, right: Axes) -> None:
    t = np.linspace(0.002, 1, 500)
    for delta in (0, 1, 2, 4):
        left.plot(t, fm.PowerKernel(0.25, delta)(t), label=f"δ = {delta}")
    for alpha in ALPHAS:
        right.plot(t, kernel(alpha)(t), label=f"α = {alpha}")
    left.set(title="α = 0.25", xlabel="t", ylabel="k(t)", ylim=(0, 4))
    right.set(title="δ = 1", xlabel="t", ylabel="k(t)", ylim=(0, 4))


def fit_errors(left: Axes, right: Axes, labelled: dict[str, fm.PowerKernel]) -> None:
    s, t = np.geomspace(1e-2, 1e3, 2000), np.geomspace(1e-4, 1, 2000)
    for label, exact in labelled.items():
        fit = exact.fit()
        left.loglog(s, np.abs(fit.transform(s) - exact.transform(s)), label=label)
        right.loglog(t, np.abs(fit(t) - exact(t)), label=label)
    left.set(xlabel="s", ylabel="error of K(s)", ylim=(1e-14, None))
    right.set(xlabel="t", ylabel="error of k(t)", ylim=(1e-9, None))


def centre(left: Axes, right: Axes) -> None:
    t, middle = np.linspace(0, 1, REFERENCE_STEPS + 1), CELLS // 2
    for c in (0, 0.1, 1, 10):
        left.plot(t, solution(REFERENCE_STEPS, 0.5, c)[:, middle, middle], label=f"c = {c}")
    for alpha in ALPHAS:
        values = solution(REFERENCE_STEPS, 0.5, 1, alpha)[:, middle, middle]
        right.plot(t, values, label=f"α = {alpha}")
    left.set(title="α = 0.5", xlabel="t", ylabel="u(0.5, 0.5, t)")
    right.set(title="c = 1", xlabel="t", ylabel="u(0.5, 0.5, t)")


def snapshots(*panels: Axes) -> None:
    x = np.linspace(0, 1, CELLS + 1)
    for axes, t in zip(panels, (0, 0.01, 0.1, 1), strict=True):
        values = solution(REFERENCE_STEPS, 0.5)[round(t * REFERENCE_STEPS)]
        contours = axes.contourf(x, x, values.T, levels=12)
        axes.figure.colorbar(contours, location="bottom", ticks=MaxNLocator(3))
        axes.set(title=f"t = {t}", aspect=1)


def accuracy(left: Axes, right: Axes, sigma: float) -> None:
    for steps in (25, 50, 100, 200):
        error = (
            solution(steps, sigma) - solution(REFERENCE_STEPS, 0.5)[:: REFERENCE_STEPS // steps]
        )[1:]
        t = np.arange(1, steps + 1) / steps
        left.semilogy(t, np.linalg.norm(error, axis=(1, 2)) / CELLS, label=f"N = {steps}")
        right.semilogy(t, np.abs(error).max(axis=(1, 2)), label=f"N = {steps}")
    left.set(title=f"σ = {sigma}", xlabel="t", ylabel="L² error")
    right.set(title=f"σ = {sigma}", xlabel="t", ylabel="largest error")


FIGURES = [
    kernels,
    lambda *axes: fit_errors(*axes, {f"m = {m}": kernel(terms=m) for m in (4, 6, 8, 10)}),
    lambda *axes: fit_errors(*axes, {f"α = {alpha}": kernel(alpha) for alpha in ALPHAS}),
    centre,
    snapshots,
    lambda *axes: accuracy(*axes, sigma=1.0),
    lambda *axes: accuracy(*axes, sigma=0.5),
]

if __name__ == "__main__":
    # Figure 7 is there to show what long steps do.
    warnings.filterwarnings("ignore", "The solution oscillates")
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/paper")
    folder.mkdir(parents=True, exist_ok=True)
    print(table())
    for number, draw in enumerate(FIGURES, 1):
        figure = Figure(figsize=(10, 3.6), layout="constrained")
        panels = figure.subplots(1, 4 if draw is snapshots else 2)
        draw(*panels)
        for axes in () if draw is snapshots else panels:
            axes.legend()
            axes.grid(alpha=0.3)
        figure.savefig(folder / f"paper-{number}.png", dpi=90)
    print(f"Figures: {folder}")
