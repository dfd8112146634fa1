"""One driver of coarse levels, and a rule for each geometry."""
