"""Write a store of any generation: cells from parallel tasks, then the nodes above them."""
