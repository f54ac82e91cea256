// The unit disk. Its first eigenvalue is the square of the first zero of J0, 5.7831859629.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.125 ];
Disk(1) = {0, 0, 0, 1};
Physical Surface("body") = {1};
Physical Curve("rim") = {1};
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
