# The FEniCS project's own build of DOLFINx. The other libraries that apost needs come from pip.
name: apost
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.14
  - fenics-dolfinx=0.11
  - petsc=3.25=real*
  - petsc4py
  - mpich
  - libblas=*=*openblas
  - pip
