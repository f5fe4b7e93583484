# conda env create -f environment.yml && conda activate pdegcnn
name: pdegcnn
channels:
  - conda-forge
dependencies:
  - python=3.11
  - cxx-compiler
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[cuda]
