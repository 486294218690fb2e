"""The report of `scenario`."""
