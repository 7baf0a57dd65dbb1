// A T-shaped shelf bracket, in mm: a flange on a tapered web with a round hole.
// It has three volumes: the plate that is bolted to the wall, the arm, and the pad under load.
SetFactory("OpenCASCADE");
length = 150; width = 30;
depth = {{depth}}; tip = {{tip}}; web = {{web}}; flange = {{flange}};

Point(1) = {0, -web / 2, 0};          Point(2) = {length, -web / 2, 0};
Point(3) = {length, -web / 2, -tip};  Point(4) = {0, -web / 2, -depth};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Extrude {0, web, 0} { Surface{1}; }
Cylinder(2) = {length / 3, -width, -{{middle}}, 0, 2 * width, 0, {{radius}}};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
Box(4) = {0, -width / 2, 0, length, width, flange};
BooleanUnion(5) = { Volume{3}; Delete; }{ Volume{4}; Delete; };
Box(6) = {-5, -width / 2, -depth - 5, 5, width, depth + flange + 10};
Box(7) = {length - 10, -width / 2, flange, 10, width, 5};
BooleanFragments{ Volume{5, 6, 7}; Delete; }{}

Physical Volume("ARM") = {5};
Physical Volume("WALL") = {6};
Physical Volume("PAD") = {7};
Mesh.MeshSizeMax = {{size}};
Mesh.MeshSizeFromCurvature = {{around}};  // elements around the hole
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.ElementOrder = 2;
Mesh.SecondOrderLinear = 1;  // straight edges, so that no coarse element turns inside out
Mesh.SaveGroupsOfNodes = 1;
