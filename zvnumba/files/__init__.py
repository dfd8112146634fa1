"""Readers and writers of the files users bring, one module per file type."""
