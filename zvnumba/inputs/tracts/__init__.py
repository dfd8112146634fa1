"""Tractograms: TRK, TCK and TRX."""
