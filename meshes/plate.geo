// The unit square with two holes, and a round insert of a second material.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.018 ];
Rectangle(1) = {0, 0, 0, 1, 1};
Disk(2) = {0.24, 0.24, 0, 0.1};
Disk(3) = {0.76, 0.76, 0, 0.1};
Disk(4) = {0.5, 0.5, 0, 0.15};
BooleanDifference(5) = { Surface{1}; Delete; }{ Surface{2, 3}; Delete; };
BooleanFragments{ Surface{4, 5}; Delete; }{}

e = 1e-4;
insert() = Surface In BoundingBox{0.35 - e, 0.35 - e, -e, 0.65 + e, 0.65 + e, e};
body() = Surface{:};
body() -= insert();
Physical Surface("body") = body();
Physical Surface("insert") = insert();
Physical Curve("left") = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right") = Curve In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, e};
Physical Curve("bottom") = Curve In BoundingBox{-e, -e, -e, 1 + e, e, e};
Physical Curve("top") = Curve In BoundingBox{-e, 1 - e, -e, 1 + e, 1 + e, e};
holes() = Curve In BoundingBox{0.1, 0.1, -e, 0.4, 0.4, e};
holes() += Curve In BoundingBox{0.6, 0.6, -e, 0.9, 0.9, e};
Physical Curve("holes") = holes();
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
