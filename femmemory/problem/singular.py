"""Finding, before any solve, the parts of a problem that nothing determines."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from femmemory.errors import InputError
from femmemory.parallel import anywhere, together
from femmemory.problem.operators import Operators


def require_determined(operators: Operators) -> None:
    """Refuse a problem where a constant can be added to u on some connected part.

    A row is anchored if it is prescribed or if some operator does not annihilate constants there.
    Every other row must be connected to an anchored one.
    """
    anchored = np.zeros(operators.owned, dtype=bool)
    anchored[operators.fixed] = True
    for matrix in operators.matrices:
        anchored |= np.abs(matrix.getRowSum().array) > 1e-11 * operators.diagonal(matrix)
    if not anywhere(operators.comm, not anchored.all()):
        return
    loose = ~_spread(operators, anchored)
    count = operators.comm.allreduce(int(loose.sum()))
    with together(operators.comm):
        if loose.any():
            raise InputError(
                f"The problem is singular: nothing determines {count} of its {operators.size} "
                f"unknowns{_place(operators, int(loose.argmax()))}. Give that part a capacity, "
                "memory on the mass, a reaction, or a boundary with a value or a transfer."
            )


def _spread(operators: Operators, anchored: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Flood each rank's connected parts, then cross the borders between ranks, until done."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    first = operators.stiffness.getOwnershipRange()[0]
    links, inside = [], csr_array((operators.owned, operators.owned))
    for matrix in operators.matrices:
        rows, columns, values = matrix.getValuesCSR()
        strength = (values != 0).astype(float)
        layout = (rows, columns, strength)
        links.append(PETSc.Mat().createAIJ(matrix.sizes, csr=layout, comm=operators.comm))
        block = csr_array((strength, columns, rows), shape=(operators.owned, operators.size))
        inside = inside + block[:, first : first + operators.owned]
    labels = connected_components(inside > 0, directed=False)[1]
    flags = operators.vector()
    while True:
        anchored = np.isin(labels, labels[anchored])
        flags.array[:] = anchored
        reached = sum(operators.product(link, flags) for link in links) > 0
        if not anywhere(operators.comm, np.any(reached & ~anchored)):
            return anchored
        anchored |= reached


def _place(operators: Operators, row: int) -> str:
    try:
        points = operators.space.tabulate_dof_coordinates()
    except RuntimeError:  # unknowns that belong to no point
        return ""
    point = points[row // operators.space.dofmap.index_map_bs, : operators.space.mesh.geometry.dim]
    return f", one of them at ({', '.join(f'{x:g}' for x in point)})"
