"""Mixed-integer linear solvers behind one small interface, which `torchopt_lab.cutting` makes public."""
