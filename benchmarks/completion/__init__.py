from benchmarks.completion import planted, real, thesis

WORKLOADS = {**planted.WORKLOADS, **real.WORKLOADS, **thesis.WORKLOADS}
