"""The glue to nutpie and Numba, and to the two PyMC stacks."""
