// An n-MOSFET, in micrometres, and saved in centimetres.
// The cells are thin along the oxide, and n sets their number in each direction.
//   gmsh -2 -format msh41 -setnumber n 2 mosfet.geo
DefineConstant[n = 2];
Mesh.ScalingFactor = 1e-4;

x[] = {-0.5, -0.3, -0.2, -0.1, 0.1, 0.2, 0.3, 0.5};
across[] = {2, 2, 6, 6, 6, 2, 2};
y[] = {-0.5, -0.15, -0.01, 0, 0.005};
down[] = {2, 6, 4, 1};
// The ratio of the lowest cell of each row to its highest.
grading[] = {3, 3, 30, 1};

// Point 10 j + i + 1 is (x[i], y[j]). The curves and the surface that start from it have its last digits.
For j In {0:4}
  For i In {0:7}
    If (j < 4 || (i > 1 && i < 6))
      p = 10 * j + i + 1;
      Point(p) = {x[i], y[j], 0};
      If (i > 0 && (j < 4 || i > 2))
        Line(99 + p) = {p - 1, p};
        Transfinite Curve{99 + p} = Round(n * across[i - 1]) + 1;
      EndIf
      If (j > 0)
        cells = Round(n * down[j - 1]);
        Line(190 + p) = {p - 10, p};
        Transfinite Curve{190 + p} = cells + 1 Using Progression grading[j - 1] ^ (-1 / cells);
      EndIf
      If (j > 0 && i > 0 && (j < 4 || i > 2))
        Curve Loop(p - 11) = {89 + p, 190 + p, -(99 + p), -(189 + p)};
        Plane Surface(p - 11) = {p - 11};
        Transfinite Surface{p - 11};
      EndIf
    EndIf
  EndFor
EndFor

Physical Surface("silicon", 1) = {1:7, 11:17, 21:27};
Physical Surface("oxide", 2) = {33:35};
Physical Curve("source", 1) = {131};
Physical Curve("drain", 2) = {137};
Physical Curve("body", 3) = {101:107};
Physical Curve("gate", 4) = {143:145};
Physical Curve("interface", 5) = {133:135};
