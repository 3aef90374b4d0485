// A ring between the radii 0.5 and 1. The meshes beside this file come from Gmsh 4.15:
//   gmsh -2 ring.geo -o ring.msh;  with -format msh22 for ring_v2.msh;  with -bin for ring_binary.msh
h = 0.25;
Point(1) = {0, 0, 0, h};
Point(2) = {1, 0, 0, h};    Point(3) = {-1, 0, 0, h};
Point(4) = {0.5, 0, 0, h};  Point(5) = {-0.5, 0, 0, h};
Circle(1) = {2, 1, 3};  Circle(2) = {3, 1, 2};
Circle(3) = {4, 1, 5};  Circle(4) = {5, 1, 4};
Curve Loop(1) = {1, 2};  Curve Loop(2) = {3, 4};
Plane Surface(1) = {1, 2};
Physical Point("centre") = {1};
Physical Curve("outer") = {1, 2};
Physical Curve("upper half") = {1};
Physical Curve("inner") = {3, 4};
Physical Surface("ring") = {1};
