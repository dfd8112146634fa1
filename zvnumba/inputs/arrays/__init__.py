"""Sources from what is in memory: vertices, links and the tables of objects."""
