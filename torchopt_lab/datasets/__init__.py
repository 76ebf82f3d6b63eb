"""Made-up problems with a known answer, for configs, tests and benchmarks. Private."""
