"""Reading geometry back out of a store."""
