import numpy as np
import pytest
from numba import njit, objmode

from bayes_seir.linking import linking_late


def test_what_was_linked_late_serves_later_code_and_still_raises():
    @njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
    def fill(target, source):
        target[:] = source

    @njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
    def through_python(x):
        with objmode(root="float64"):
            root = np.cbrt(x)
        return root

    def last_root(target, source):
        fill(target, source)
        return through_python(target[-1])

    within, after = njit(last_root), njit(last_root)
    with linking_late():
        assert within(np.zeros(2), np.array([1.0, 8.0])) == pytest.approx(2)
    assert after(np.zeros(2), np.array([1.0, 64.0])) == pytest.approx(4)
    for function in (within, after):
        with pytest.raises(ValueError, match="cannot assign slice"):
            function(np.zeros(2), np.ones(3))
