"""Zarr v3 itself: nodes, arrays, codecs and shards."""
