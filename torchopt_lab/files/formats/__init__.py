"""Files that are not tables: SDPA, graphs, LIBSVM and YAML."""
