"""Level 2: the metadata is well formed and agrees with itself."""
