"""The parts of the best-subset estimators, which the `select` command shares."""
