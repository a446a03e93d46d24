"""An order of nodes and cells that does not depend on the number of ranks."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc


class Sorting:
    """Moves rows between the ranks that own them and consecutive slices sorted by unique keys."""

    def __init__(self, comm: MPI.Comm, keys: NDArray[np.int64]) -> None:
        self._comm = comm
        self._send = np.argsort(keys, kind="stable")
        keys = keys[self._send]
        samples = np.sort(np.concatenate(comm.allgather(keys[:: len(keys) // 64 + 1])))
        borders = samples[np.arange(1, comm.size) * len(samples) // comm.size]
        self._sent = np.diff([0, *np.searchsorted(keys, borders), len(keys)])
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        self._sort = np.argsort(self._exchange(keys, self._sent, self._received), kind="stable")
        self.count = len(self._sort)
        counts = comm.allgather(self.count)
        self.start: int = sum(counts[: comm.rank])
        self.total: int = sum(counts)

    def to_sorted(self, rows: NDArray[Any]) -> NDArray[Any]:
        """This rank's slice of the sorted whole, from its own rows."""
        return self._exchange(rows[self._send], self._sent, self._received)[self._sort]

    def from_sorted(self, rows: NDArray[Any]) -> NDArray[Any]:
        """This rank's own rows, from its slice of the sorted whole."""
        arrived = np.empty_like(rows)
        arrived[self._sort] = rows
        returned = self._exchange(arrived, self._received, self._sent)
        own = np.empty_like(returned)
        own[self._send] = returned
        return own

    def _exchange(self, rows: NDArray[Any], sent: NDArray[Any], got: NDArray[Any]) -> NDArray[Any]:
        if self._comm.size == 1:
            return rows
        width = int(np.prod(rows.shape[1:]))
        result = np.empty((got.sum(), *rows.shape[1:]), dtype=rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, got * width])
        return result


class Numbering:
    """Cells in the order of the mesh's input, and nodes in the order that those first use them."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space, self.comm = space, space.mesh.comm
        topology, layout = space.mesh.topology, space.dofmap.index_map
        self.block: int = space.dofmap.index_map_bs
        self._owned: int = layout.size_local
        count = topology.index_map(topology.dim).size_local
        original = np.asarray(topology.original_cell_index[:count], dtype=np.int64)
        self.cell_nodes = space.dofmap.list[:count]
        self.cells = Sorting(self.comm, original)

        width = self.cell_nodes.shape[1]
        ghosts = layout.ghosts.astype(PETSc.IntType)
        shared = PETSc.Vec().createGhost(ghosts, (self._owned, None), comm=self.comm)
        with shared.localForm() as local:  # negated, as PETSc reduces by maximum only
            local.array[:] = -np.inf
            uses = -1.0 * (original[:, None] * width + np.arange(width))
            np.maximum.at(local.array, self.cell_nodes.ravel(), uses.ravel())
        shared.ghostUpdate(PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
        self.nodes = Sorting(self.comm, (-shared.array).astype(np.int64))

        shared.array[:] = self.nodes.from_sorted(self.nodes.start + np.arange(self.nodes.count))
        shared.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        with shared.localForm() as local:
            self.index = local.array.astype(np.int64)  # of each local node, ghosts included
        shared.destroy()
        self.points = space.tabulate_dof_coordinates()[: self._owned]

    def rows(self, values: NDArray[Any]) -> NDArray[Any]:
        """A view of a Function's array with one row per owned node."""
        return values[: self._owned * self.block].reshape(-1, self.block)
