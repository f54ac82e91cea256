// The unit ball, in tetrahedra of second order.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.5 ];
Sphere(1) = {0, 0, 0, 1};
Physical Volume("body") = {1};
Physical Surface("rim") = {1};
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
Mesh.ElementOrder = 2;
