"""Baselines in plain DOLFINx:  by_hand.py factor CELLS  or  by_hand.py l1 CELLS STEPS FILE"""

import sys
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from common import TIMES, oracles
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

CHOLESKY = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}


class Square:
    """The paper's mesh, forms, boundary condition and initial state."""

    def __init__(self, cells: int) -> None:
        square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        self.V = fem.functionspace(square, ("Lagrange", 1))
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.mass = u * v * ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
        self.stiffness = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        square.topology.create_connectivity(1, 2)
        self.rim = fem.locate_dofs_topological(
            self.V, 1, mesh.exterior_facet_indices(square.topology)
        )
        self.bcs = [fem.dirichletbc(0.0, self.rim, self.V)]
        self.u = fem.Function(self.V)
        self.u.interpolate(oracles.paper_initial)

    def matrix(self, of_mass: float, of_stiffness: float) -> PETSc.Mat:
        a, b = (fem.Constant(self.V.mesh, x) for x in (of_mass, of_stiffness))
        form = fem.form(a * self.mass + b * self.stiffness)
        matrix = petsc.create_matrix(form)
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)  # five points, not seven
        petsc.assemble_matrix(matrix, form, bcs=self.bcs).assemble()
        return matrix


def factored(matrix: PETSc.Mat, options: dict[str, object]) -> PETSc.KSP:
    ksp, database = PETSc.KSP().create(matrix.comm), PETSc.Options()
    for key, value in {"ksp_type": "preonly", **options}.items():
        database[key] = value
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    ksp.setUp()
    database.clear()
    return ksp


def heat_steps(square: Square, tau: float) -> Iterator[None]:
    """The usual heat loop: it assembles its load vector and reuses an LU factorisation."""
    ksp = factored(square.matrix(1.0, tau), {"pc_type": "lu"})
    load = fem.form(ufl.action(square.mass, square.u))
    b = petsc.assemble_vector(load)
    while True:
        b.zeroEntries()
        petsc.assemble_vector(b, load)
        petsc.set_bc(b, square.bcs)  # zero values need no lifting
        ksp.solve(b, square.u.x.petsc_vec)
        yield


def l1_fields(square: Square, steps: int) -> Iterator[np.ndarray]:
    """Crank–Nicolson with the L1 formula at the midpoints, over the full history, at TIMES."""
    from scipy.special import gammainc

    tau = 1 / steps
    weights = np.diff(gammainc(0.5, (np.arange(steps + 1) - 0.5).clip(0) * tau))  # ∫ k over steps
    ksp = factored(square.matrix(1 + weights[0], tau / 2), CHOLESKY)
    stiffness, mass = square.matrix(0.0, tau), square.matrix(1.0, 0.0).getDiagonal().array.copy()
    rhs, increment = stiffness.createVecs()
    history, u = np.empty((steps, len(mass))), square.u.x
    for n in range(steps):
        stiffness.mult(u.petsc_vec, rhs)
        rhs.array[:] = -rhs.array - mass * (weights[n:0:-1].copy() @ history[:n])
        ksp.solve(rhs, increment)
        history[n] = increment.array
        u.array[:] += history[n]
        if n + 1 in [round(t * steps) for t in TIMES]:
            yield u.array.copy()


if __name__ == "__main__":
    task, square = sys.argv[1], Square(int(sys.argv[2]))
    if task == "factor":  # with the fastest factorisation that femmemory knows for this size
        mumps = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 0}
        factored(square.matrix(1.0, 0.02), {"pc_type": "cholesky", **mumps})
    else:
        fields = list(l1_fields(square, int(sys.argv[3])))
        np.savez(sys.argv[4], points=square.V.tabulate_dof_coordinates(), fields=fields)
