"""PyMC models: priors, the compiled means as Ops, and likelihoods."""
