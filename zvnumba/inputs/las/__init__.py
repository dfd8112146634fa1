"""LAS, LAZ and COPC scans."""
