"""One fit's bands against the guaranteed bounds."""
