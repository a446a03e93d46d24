"""The paper's problem through the library:  mpirun -n 2 python scripts/relaxation.py [FOLDER]"""

import sys

from mpi4py import MPI

from dolfinx import fem, mesh
from ufl import TestFunction, TrialFunction, dot, dx, grad

import femmemory as fm

square = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
V = fem.functionspace(square, ("Lagrange", 1))
u, v = TrialFunction(V), TestFunction(V)
lumped = dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
square.topology.create_connectivity(1, 2)
rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))

kernel = fm.PowerKernel(alpha=0.5, delta=1.0, terms=10, interval=(0.0, 1000.0))
problem = fm.Problem(
    V,
    capacity=u * v * lumped,
    memory=[fm.Memory(kernel, u * v * lumped)],
    stiffness=dot(grad(u), grad(v)) * dx,
    bcs=[fem.dirichletbc(0.0, rim, V)],
    initial=lambda x: x[0] * (1 - x[0] ** 6) * x[1] * (1 - x[1] ** 6),
)
run = fm.solve(problem, fm.Weighted(end=1.0, steps=1000, sigma=0.5), times=[0.01, 0.1, 0.5, 1.0])
folder = sys.argv[1] if len(sys.argv) > 1 else "results/relaxation-script"
for state in fm.record(run, folder, probes={"centre": [0.5, 0.5]}, overwrite=True):
    if state.is_output:
        energy = state.energy()  # all ranks take part
        if square.comm.rank == 0:
            print(f"t = {state.t:<5g} energy = {energy:.6e}")
if square.comm.rank == 0:
    print(f"Results: {folder}")
