"""The run directory, and running many fits."""

GC_THRESHOLDS = 50_000, 5, 5
"""For our own processes. With Python's, a tenth of importing and compiling goes on collecting."""
