"""Scans from tripods and robots: E57, PTX and PCD."""
