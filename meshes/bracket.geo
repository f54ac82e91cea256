// An angle bracket with a bore through its foot.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.06 ];
Box(1) = {0, 0, 0, 1, 0.6, 0.35};
Box(2) = {0, 0, 0, 0.35, 0.6, 0.8};
Cylinder(3) = {0.72, 0.3, -1, 0, 0, 2, 0.12};
BooleanUnion(4) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
BooleanDifference(5) = { Volume{4}; Delete; }{ Volume{3}; Delete; };

e = 1e-4;
wall() = Surface In BoundingBox{-e, -e, -e, e, 1, 1};
bore() = Surface In BoundingBox{0.5, 0.1, -e, 0.9, 0.5, 1};
rest() = Surface{:};
rest() -= {wall(), bore()};
Physical Volume("body") = {5};
Physical Surface("wall") = wall();
Physical Surface("bore") = bore();
Physical Surface("skin") = rest();
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
