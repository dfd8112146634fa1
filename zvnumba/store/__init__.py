"""Cells and metadata in and out of a Zarr store, in every format generation."""
