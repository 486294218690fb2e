"""What a box is made of: intervals, the roles of parameters, and ±δ around an estimate."""
