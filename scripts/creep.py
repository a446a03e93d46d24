"""Creep of a viscoelastic bar under a steady pull:  mpirun -n 2 python scripts/creep.py [FOLDER]

The stress is σ = D : (g ε + k ∗ ε') with a Prony series k. So B = 0, C is the elastic stiffness,
and A = g C. The bar's stretch is compared with the closed form.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.polynomial import Polynomial

import femmemory as fm

LENGTH, YOUNG, POISSON, PULL = 4.0, 2000.0, 0.35, 5.0
LONG_TERM, SHARES, TIMES = 0.2, np.array([0.4, 0.25, 0.15]), np.array([0.1, 3.0, 100.0])
TOLERANCE = 1e-8


def compliance(t: float) -> float:
    """E times the strain per unit stress: the partial fractions of 1/(s (g + s K(s)))."""
    poles = Polynomial.fromroots(-1 / TIMES)
    s = Polynomial([0, 1])
    modulus = LONG_TERM * poles
    for share, time in zip(SHARES, TIMES, strict=True):
        modulus += share * s * (poles // (s + 1 / time))
    r = modulus.roots()
    return 1 / LONG_TERM + np.sum(poles(r) / (r * modulus.deriv()(r)) * np.exp(r * t)).real


bar = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [LENGTH, 1, 1]], [12, 3, 3])
V = fem.functionspace(bar, ("Lagrange", 1, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
strain, shear = ufl.sym(ufl.grad(u)), YOUNG / (2 * (1 + POISSON))
stress = 2 * shear * (strain + POISSON / (1 - 2 * POISSON) * ufl.tr(strain) * ufl.Identity(3))
elastic = ufl.inner(stress, ufl.grad(v)) * ufl.dx


def face(axis: int, position: float) -> np.ndarray:
    return mesh.locate_entities_boundary(bar, 2, lambda x: np.isclose(x[axis], position))


rollers = [
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(k), 2, face(k, 0)), V.sub(k))
    for k in range(3)
]
tip = ufl.ds(domain=bar, subdomain_data=mesh.meshtags(bar, 2, face(0, LENGTH), 1), subdomain_id=1)
problem = fm.Problem(
    V,
    memory=[fm.Memory(fm.ExponentialKernel(SHARES, times=TIMES), elastic)],
    stiffness=LONG_TERM * elastic,
    source=PULL * v[0] * tip,
    bcs=rollers,
)
run = fm.solve(problem, fm.Adaptive(end=1e3, tolerance=TOLERANCE), times=np.logspace(-3, 3, 7))
folder = sys.argv[1] if len(sys.argv) > 1 else "results/creep"
worst = 0.0
for state in fm.record(run, folder, probes={"tip": [LENGTH, 1, 1]}, overwrite=True):
    if state.is_output and state.t > 0:
        stretch = bar.comm.allreduce(state.u.x.array[::3].max(), op=MPI.MAX)
        exact = PULL * LENGTH / YOUNG * compliance(state.t)
        worst = max(worst, abs(stretch - exact) * YOUNG * LONG_TERM / (PULL * LENGTH))
        if bar.comm.rank == 0:
            print(f"t = {state.t:<6g} stretch = {stretch:.9f}  closed form = {exact:.9f}")
if bar.comm.rank == 0:
    print(f"Largest relative error: {worst:.1e}. Results: {folder}")
sys.exit(int(worst > TOLERANCE))
