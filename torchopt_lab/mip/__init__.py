"""Mixed-integer linear solvers behind one small interface. Private."""
