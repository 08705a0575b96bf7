// A disk (1) of radius 0.5 in a square (2).  gmsh -2 -format msh41 cylinder.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {-2, -2, 0, 4, 4};
Disk(2) = {0, 0, 0, 0.5};
BooleanFragments{Surface{1}; Delete;}{Surface{2}; Delete;}
MeshSize{:} = 0.12;
MeshSize{PointsOf{Surface{2};}} = 0.035;
Physical Surface(1) = {2};
Physical Surface(2) = {3};
