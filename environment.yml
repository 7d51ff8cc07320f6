# The environment of `make`, for conda and Windows. From this folder:
#   conda env create --file environment.yml
#   conda activate centerprofile
# The packages come from pyproject.toml and their versions from constraints.txt.
name: centerprofile
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[dev]
