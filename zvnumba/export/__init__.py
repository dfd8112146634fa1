"""A level of a store as a file that other programs read."""
