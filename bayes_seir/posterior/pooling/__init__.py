"""One hierarchical posterior for several regions."""
