"""The compiled inner loops of the proofs. They are the same for every model."""
