// The unit square, meshed without structure. Its first eigenvalue is 2 pi^2.
DefineConstant[ size = 0.125 ];
Point(1) = {0, 0, 0, 0.8 * size};
Point(2) = {1, 0, 0, size};
Point(3) = {1, 1, 0, 1.1 * size};
Point(4) = {0, 1, 0, size};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Physical Surface("body") = {1};
Physical Curve("wall") = {1:4};
