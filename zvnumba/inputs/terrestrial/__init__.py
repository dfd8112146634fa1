"""Files that hold several scans, each with its own pose: E57 and PTX."""
