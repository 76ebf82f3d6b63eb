"""The parts of `SVMClassifier`, and of the command that is built on it."""
