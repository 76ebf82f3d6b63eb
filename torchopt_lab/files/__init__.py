"""Reading and writing users' files. Private: it serves the command line."""
