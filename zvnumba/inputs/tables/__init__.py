"""Named columns: what every tabular input becomes, and the binary files that hold them."""
