"""Bytes by key: in a folder, an object store, a web host or a zarr Store."""
