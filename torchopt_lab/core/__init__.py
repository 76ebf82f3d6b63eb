"""The floor that every family stands on. Private: the public names are those of `torchopt_lab`."""
