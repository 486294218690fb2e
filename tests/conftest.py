import os
from pathlib import Path

import pytest

# Set before NumPy loads: with tests in parallel, BLAS threads only get in each other's way.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_name, "1")

_DEFAULT = Path(__file__).parents[2] / "shared" / "data"

# Files that sample the same model share a worker, or each worker would spend a minute compiling it.
_MODEL_OF_FILE = {
    **dict.fromkeys(
        ("test_adaptive", "test_revisions", "test_seasonal", "test_forecast_commands"), "adaptive"
    ),
    **dict.fromkeys(("test_fits", "test_models", "test_compare", "test_compare_command"), "seird"),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        file = item.path.stem
        group = file if item.get_closest_marker("slow") else _MODEL_OF_FILE.get(file, file)
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="session")
def reference_data():
    """The folder of real case series, which the project may not hold. CI must have it."""
    folder = Path(os.environ.get("BAYES_SEIR_TEST_DATA", _DEFAULT))
    if not (folder / "efimov" / "june.csv").is_file():
        reason = f"no reference data in {folder}; set BAYES_SEIR_TEST_DATA"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
