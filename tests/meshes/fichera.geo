// (-1, 1)³ less an octant.  gmsh -3 -format msh41 fichera.geo
SetFactory("OpenCASCADE");
Box(1) = {-1, -1, -1, 2, 2, 2};
Box(2) = {0, 0, 0, 1, 1, 1};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
MeshSize{:} = 0.9;
Physical Volume(1) = {3};
