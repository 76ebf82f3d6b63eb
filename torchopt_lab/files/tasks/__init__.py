"""From tables to the tensors of one task: ratings, series, regressions and the like."""
