"""Text files: their encodings, delimited tables, and lines of words."""
