"""Read a store of any generation through one model."""
