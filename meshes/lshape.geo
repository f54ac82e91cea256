// The L-shape (-1, 1)^2 without its lower right quarter. Its first eigenvalue is 9.6397238440.
DefineConstant[ size = 0.1 ];
Point(1) = {0, 0, 0, size};
Point(2) = {1, 0, 0, size};
Point(3) = {1, 1, 0, size};
Point(4) = {-1, 1, 0, size};
Point(5) = {-1, -1, 0, size};
Point(6) = {0, -1, 0, size};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Surface("body") = {1};
Physical Curve("notch") = {1, 6};
Physical Curve("outer") = {2:5};
