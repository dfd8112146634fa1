"""The steps of `append`: level 0's touched chunks, the bins above them, and the files around."""
