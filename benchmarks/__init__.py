"""The benchmarks: `python -m benchmarks --help`.

The driver imports nothing large and times other processes. What those run is in `programs`.
"""
