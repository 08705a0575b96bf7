// (-1, 1)² less a quadrant.  gmsh -2 -format msh41 l_shape.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {-1, -1, 0, 2, 2};
Rectangle(2) = {0, -1, 0, 1, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
MeshSize{:} = 0.4;
Physical Surface(1) = {3};
