"""Validation: a table of small named checks, and what runs them."""
