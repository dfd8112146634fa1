"""Level 3: the data decodes and agrees with the metadata."""
