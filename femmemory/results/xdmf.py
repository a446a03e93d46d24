"""The field series: raw binary arrays, and an XDMF index that is replaced after each frame.

DOLFINx's own writer keeps one HDF5 file open, which a kill can ruin. It cannot continue a series
on other ranks or write degree 2 on straight cells, and its XInclude crashes VTK's reader.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from femmemory.errors import InputError
from femmemory.parallel import together
from femmemory.results import files
from femmemory.results.names import FIELD_DATA, FIELDS
from femmemory.results.numbering import Numbering, Sorting

# The nodes of VTK's cells in order, each as its reference coordinates times two.
_CORNERS = {
    "interval": "0 2",
    "triangle": "00 20 02",
    "quadrilateral": "00 20 22 02",
    "tetrahedron": "000 200 020 002",
    "hexahedron": "000 200 220 020 002 202 222 022",
}
_MIDPOINTS = {
    "interval": "1",
    "triangle": "10 11 01",
    "quadrilateral": "10 21 12 01 11",
    "tetrahedron": "100 110 010 001 101 011",
    "hexahedron": "100 210 120 010 102 212 122 012 001 201 221 021 011 211 101 121 110 112 111",
}
_INDEX = """<?xml version="1.0"?>
<Xdmf Version="3.0"><Domain>
<Grid Name="solution" GridType="Collection" CollectionType="Temporal">
{}</Grid></Domain></Xdmf>
"""


def node_order(space: fem.FunctionSpace) -> list[int]:
    """For each node of VTK's cell, the element's node at that place."""
    element, cell = space.ufl_element(), space.mesh.topology.cell_name()
    known = not element.is_mixed and element.family_name == "P" and element.degree in (1, 2)
    if not (known and cell in _CORNERS and space.dofmap.index_map_bs <= 3):
        raise InputError(
            "Results can be recorded for scalar and vector Lagrange elements of degree 1 or 2 "
            "only. For others, write state.u with a writer of dolfinx.io."
        )
    places = ["".join(str(round(2 * x)) for x in point) for point in element.basix_element.points]
    wanted = f"{_CORNERS[cell]} {_MIDPOINTS[cell]}".split()[: len(places)]
    return [places.index(place) for place in wanted]


class FieldSeries:
    """Frames of the named Functions. `times` are those of the frames that exist already."""

    def __init__(
        self, folder: Path, numbering: Numbering, names: Sequence[str], times: Sequence[float]
    ) -> None:
        self._folder, self._numbering, self._names = folder, numbering, names
        self.times = list(times)
        self._order = node_order(numbering.space)
        self._integer = np.dtype("<i4" if numbering.nodes.total < 2**31 else "<i8")
        self._components = 1 if numbering.block == 1 else 3
        self._grids: list[str] = []  # the index's entry for each frame

    def missing(self) -> Path | None:
        """A file of the existing frames that is gone or cut short."""
        size = self._numbering.nodes.total * self._components * 8
        frames = (self._file(name, n) for n in range(len(self.times)) for name in self._names)
        paths = (self._folder / frame for frame in frames)
        return next((p for p in paths if not p.is_file() or p.stat().st_size != size), None)

    def start(self) -> None:
        """Write the mesh, and an index of just the existing frames."""
        numbering = self._numbering
        with together(numbering.comm), files.writing(self._folder / FIELD_DATA):
            if numbering.comm.rank == 0:
                (self._folder / FIELD_DATA).mkdir(exist_ok=True)
        cells = numbering.index.astype(self._integer)[numbering.cell_nodes[:, self._order]]
        self._write(f"{FIELD_DATA}/points.bin", numbering.nodes, numbering.points)
        self._write(f"{FIELD_DATA}/cells.bin", numbering.cells, cells)
        self._write_index()

    def append(self, t: float, functions: Sequence[fem.Function]) -> None:
        numbering = self._numbering
        for name, function in zip(self._names, functions, strict=True):
            rows = numbering.rows(function.x.array)
            rows = np.pad(rows, ((0, 0), (0, self._components - numbering.block)))
            self._write(self._file(name, len(self.times)), numbering.nodes, rows)
        self.times.append(t)
        self._write_index()

    @staticmethod
    def _file(name: str, frame: int) -> str:
        return f"{FIELD_DATA}/{name}_{frame:06d}.bin"

    def _write(self, name: str, sorting: Sorting, rows: NDArray[Any]) -> None:
        comm, path = self._numbering.comm, self._folder / name
        piece = sorting.to_sorted(rows).astype(rows.dtype.newbyteorder("<"), copy=False)
        offset = sorting.start * rows.shape[1] * rows.itemsize
        files.write_pieces(comm, files.partial_name(path), [(offset, piece)])
        with together(comm), files.writing(path):
            if comm.rank == 0:
                files.partial_name(path).replace(path)

    def _write_index(self) -> None:
        with together(self._numbering.comm):
            if self._numbering.comm.rank == 0 and self.times:
                self._grids += map(self._grid, range(len(self._grids), len(self.times)))
                files.replace_text(self._folder / FIELDS, _INDEX.format("".join(self._grids)))

    def _grid(self, frame: int) -> str:
        numbering, width = self._numbering, len(self._order)
        nodes, cells = numbering.nodes.total, numbering.cells.total
        cell = numbering.space.mesh.topology.cell_name()
        linear = width == len(_CORNERS[cell].split())
        if cell == "interval":
            shape = "Polyline" if linear else "Edge_3"
        else:
            shape = cell.capitalize() + ("" if linear else f"_{width}")
        links = _item(f"{FIELD_DATA}/cells.bin", cells, width, "Int", self._integer.itemsize)
        mesh = (
            f'<Topology TopologyType="{shape}" NumberOfElements="{cells}" '
            f'NodesPerElement="{width}">{links}</Topology>\n'
            f'<Geometry GeometryType="XYZ">{_item(f"{FIELD_DATA}/points.bin", nodes, 3)}</Geometry>'
        )
        kind = "Scalar" if self._components == 1 else "Vector"
        time = f'<Time Value="{self.times[frame]!r}"/>'
        lines = [f'<Grid Name="solution" GridType="Uniform">{time}', mesh]
        for name in self._names:
            item = _item(self._file(name, frame), nodes, self._components)
            lines.append(
                f'<Attribute Name="{name}" AttributeType="{kind}" Center="Node">{item}</Attribute>'
            )
        return "\n".join([*lines, "</Grid>\n"])


def _item(file: str, rows: int, columns: int, kind: str = "Float", precision: int = 8) -> str:
    return (
        f'<DataItem Format="Binary" Endian="Little" DataType="{kind}" Precision="{precision}" '
        f'Dimensions="{rows} {columns}">{file}</DataItem>'
    )
