// The unit disk, in quadrilaterals of second order.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.8 ];
Disk(1) = {0, 0, 0, 1};
Physical Surface("body") = {1};
Physical Curve("rim") = {1};
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
Mesh.ElementOrder = 2;
Mesh.RecombineAll = 1;
Mesh.SubdivisionAlgorithm = 1;
