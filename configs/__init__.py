"""YAML for `torchopt-lab train` and `allocate`, installed with the package."""
