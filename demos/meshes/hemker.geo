// Hemker's problem: the unit circle in a channel.  gmsh -2 -format msh41 hemker.geo
far = 0.16;
near = 0.04;

Point(1) = {-3, -3, 0, 2 * far};
Point(2) = {9, -3, 0, far};
Point(3) = {9, 3, 0, far};
Point(4) = {-3, 3, 0, 2 * far};
Point(5) = {0, 0, 0, near};
Point(6) = {1, 0, 0, near};
Point(7) = {0, 1, 0, near};
Point(8) = {-1, 0, 0, near};
Point(9) = {0, -1, 0, near};

Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Circle(5) = {6, 5, 7};
Circle(6) = {7, 5, 8};
Circle(7) = {8, 5, 9};
Circle(8) = {9, 5, 6};
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

Physical Curve("inlet", 1) = {4};
Physical Curve("outlet", 2) = {2};
Physical Curve("walls", 3) = {1, 3};
Physical Curve("cylinder", 4) = {5:8};
Physical Surface("fluid", 1) = {1};
