"""The checks, in a file or a folder per validation level."""
