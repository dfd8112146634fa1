"""What a job decides before it writes: the sample, the grid, the estimates and the plan."""
