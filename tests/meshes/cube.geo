// The unit cube, with the ids of UnitCubeMesh.  gmsh -3 -format msh41 cube.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
MeshSize{:} = 0.15;

For i In {1:6}
  Physical Surface(i) = {i};
EndFor
Physical Volume(1) = {1};
