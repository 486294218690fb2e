"""The code that carries the proofs of docs/bounds.md, from a box to its certificate."""
