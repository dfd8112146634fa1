"""Arrays, data frames and object tables that a caller holds."""
