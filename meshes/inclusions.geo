// A 2 x 1 plate with three round inclusions.  Mesh it with: gmsh -2 inclusions.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {0.5, 0.55, 0, 0.25};
Disk(3) = {1.15, 0.4, 0, 0.18};
Disk(4) = {1.6, 0.7, 0, 0.15};
plate() = BooleanFragments{ Surface{1}; Delete; }{ Surface{2:4}; Delete; };
plate() -= {2:4};

e = 1e-4;
Physical Surface("matrix", 1) = {plate()};
Physical Surface("inclusions", 2) = {2:4};
Physical Curve("left", 1) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right", 2) = Curve In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, e};

Mesh.MeshSizeMax = 0.08;
Mesh.MeshSizeFromCurvature = 24;
Mesh.ElementOrder = 2;
