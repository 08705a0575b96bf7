// The unit square in two materials, whose triangles turn in opposite senses. The sides have the ids of
// UnitSquareMesh.
//   gmsh -2 -format msh41 plate.geo
//   gmsh -2 -format msh22 plate.geo -o plate_22.msh
//   gmsh -2 -algo meshadapt -smooth 0 plate.geo -o plate_rough.msh
coarse = 0.16;
fine = 0.02;

Point(1) = {0, 0, 0, coarse};
Point(2) = {0.5, 0, 0, fine};
Point(3) = {1, 0, 0, coarse};
Point(4) = {1, 1, 0, coarse};
Point(5) = {0.5, 1, 0, coarse};
Point(6) = {0, 1, 0, coarse};

For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6};
Curve Loop(2) = {7, -4, -3, -2};
Plane Surface(1) = {1};
Plane Surface(2) = {2};

Physical Curve(1) = {6};
Physical Curve(2) = {3};
Physical Curve(3) = {1, 2};
Physical Curve(4) = {4, 5};
Physical Surface(1) = {1};
Physical Surface(2) = {2};
