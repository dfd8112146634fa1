"""Runs a plan: memory, the journal, scratch, workers and publishing."""
