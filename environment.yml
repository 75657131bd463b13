# TRIQS with CT-HYB and TPRF, and what triqs_vca and its tests need. README.md has the command that uses it.
name: triqs_vca
channels:
  - conda-forge
  - nodefaults
dependencies:
  - triqs=3.3
  - triqs_cthyb
  - triqs_tprf
  - numba>=0.61
  - scipy>=1.11.3
  - h5py
  - threadpoolctl>=3.5
  - mpi4py
  - matplotlib-base
  - tqdm
  - pytest>=8
  - pytest-xdist
  - hypothesis
  - pip
