"""A trace as the installed ArviZ and PyMC take it."""

import warnings
from importlib.metadata import version
from typing import Any

import xarray as xr


def as_idata(tree: xr.DataTree) -> Any:
    """An `arviz.InferenceData` beside PyMC 5, and a DataTree beside PyMC 6.

    Either shares the arrays of `tree`, and can be given more groups without changing it.
    """
    if not version("pymc").startswith("5."):
        return tree.copy()
    with warnings.catch_warnings():
        # Its notice of the coming ArviZ 1.0, which PyMC 5 cannot use.
        warnings.simplefilter("ignore", FutureWarning)
        from arviz import InferenceData

    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    return InferenceData(attrs=dict(tree.attrs), **groups)  # type: ignore[arg-type]
