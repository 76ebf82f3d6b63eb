"""One module per command, each with `add_arguments(parser)` and `run(job)`."""

SUMMARIES = {
    "demo": "complete real film ratings and recommend some",
    "complete": "predict the missing entries of a ratings file",
    "impute": "fill the missing numbers of a table",
    "predict": "apply a saved model to a file",
}
