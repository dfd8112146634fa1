"""Skeletons, meshes and graphs from SWC, OBJ and STL files and edge tables."""
