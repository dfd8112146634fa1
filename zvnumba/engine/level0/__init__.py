"""From the rows of an input to the cells of level 0."""
