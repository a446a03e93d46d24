"""Writes the tests' Gmsh files into the given folder.

Each bar is 2 long, with the regions soft (1) and hard (2) meeting at x = 1, the region all (3),
and the boundaries left (1), right (2), ends (3) and middle (4).
"""

import sys
from pathlib import Path

import gmsh

FOLDER = Path(sys.argv[1])
occ, option = gmsh.model.occ, gmsh.option.setNumber


def begin():
    gmsh.clear()
    for name in ("Mesh.RecombineAll", "Mesh.SecondOrderIncomplete", "Mesh.SaveAll"):
        option(name, 0)
    option("Mesh.MeshSizeMax", 0.4)


def bar(dim, *, boxes=False, joined=True, regions=("soft", "hard", "all")):
    begin()
    for x in (0, 1):
        if dim == 1:
            occ.addLine(occ.addPoint(x, 0, 0), occ.addPoint(x + 1, 0, 0))
        else:
            occ.addRectangle(x, 0, 0, 1, 1) if dim == 2 else occ.addBox(x, 0, 0, 1, 1, 1)
    if joined:
        occ.removeAllDuplicates()
    occ.synchronize()

    def within(d, low, high):
        found = gmsh.model.getEntitiesInBoundingBox(low - 0.01, -1, -1, high + 0.01, 2, 2, d)
        return [tag for _, tag in found]

    for number, (name, span) in enumerate(
        {"soft": (0, 1), "hard": (1, 2), "all": (0, 2)}.items(), 1
    ):
        if name in regions:
            gmsh.model.addPhysicalGroup(dim, within(dim, *span), number, name)
    sides = {"left": [0], "right": [2], "ends": [0, 2], "middle": [1]} if regions else {}
    for number, (name, places) in enumerate(sides.items(), 1):
        tags = [tag for x in places for tag in within(dim - 1, x, x)]
        gmsh.model.addPhysicalGroup(dim - 1, tags, number, name)
    if boxes:
        gmsh.model.mesh.setTransfiniteAutomatic()


def write(name, *, order=1, version=4.1, binary=False, parts=0):
    gmsh.model.mesh.generate(gmsh.model.getDimension())
    gmsh.model.mesh.setOrder(order)
    if parts:
        gmsh.model.mesh.partition(parts)
    option("Mesh.MshFileVersion", version)
    option("Mesh.Binary", binary)
    gmsh.write(str(FOLDER / f"{name}.msh"))


gmsh.initialize(readConfigFiles=False)
option("General.Terminal", 0)
SHAPES = {"lines": 1, "triangles": 2, "quadrilaterals": 2, "tetrahedra": 3, "hexahedra": 3}
for shape, dim in SHAPES.items():
    for order in (1, 2):
        bar(dim, boxes=shape in ("quadrilaterals", "hexahedra"))
        write(f"{shape}{order}", order=order)
for name, options in {
    "old": {"version": 2.2},
    "old-binary": {"version": 2.2, "binary": True},
    "binary": {"binary": True},
    "cubic": {"order": 3},
    "partitioned": {"parts": 3},
}.items():
    bar(2)
    write(name, **options)
bar(2, regions=())
write("no-groups")
bar(2, regions=["soft"])
write("half-saved")
option("Mesh.SaveAll", 1)
write("half-named")
bar(2, joined=False)
write("cracked")
bar(2)
occ.addDisk(0.5, 0.5, 0, 0.2, 0.2, tag=9)
occ.synchronize()
gmsh.model.addPhysicalGroup(2, [9], 9, "inclusion")
write("overlapping")
bar(2)
gmsh.model.removePhysicalGroups(gmsh.model.getPhysicalGroups(2))
write("sides-only")
bar(2)
gmsh.model.mesh.setRecombine(2, 1)
write("mixed")
bar(2, boxes=True)
option("Mesh.SecondOrderIncomplete", 1)
write("serendipity", order=2)
begin()
occ.addDisk(0, 0, 0, 1, 1)
occ.synchronize()
option("Mesh.MeshSizeMax", 0.25)
write("disc", order=2)
