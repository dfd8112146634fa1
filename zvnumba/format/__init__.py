"""The Zarr Vectors format as pure values and bytes. No I/O."""
