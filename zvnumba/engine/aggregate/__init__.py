"""Exact partial aggregates, and the metanodes that they become."""
