# conda env create -f environment.yml, from this folder. It mirrors pyproject.toml,
# less the pin that only Python 3.11 needs.
name: bayes-seir
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - arviz-base>=0.8
  - arviz-plots>=0.8
  - arviz-stats>=0.8
  - charset-normalizer>=3.3
  - filelock>=3.15
  - h5netcdf>=1.4
  - h5py>=3.11
  - jinja2>=3.1
  - llvmlite>=0.45,<0.51
  - matplotlib>=3.9
  - netcdf4>=1.7
  - numba>=0.62,<0.69
  - numpy>=2.0
  - nutpie>=0.16.8,<0.17
  - openpyxl>=3.1
  - pandas>=2.2
  - platformdirs>=4
  - pyarrow>=14
  - pydantic>=2.7
  - pymc>=5.28,<6.6
  - pytensor>=2.38,<3.5
  - requests>=2.32
  - rich>=13.7
  - scipy>=1.14
  - threadpoolctl>=3.1
  - typer>=0.16
  - xarray>=2025.10
  - pip
  - pip:
      - --editable .
