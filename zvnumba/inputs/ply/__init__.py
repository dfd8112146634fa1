"""PLY points and meshes."""
