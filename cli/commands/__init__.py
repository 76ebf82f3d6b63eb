"""One module per command, each with `add_arguments(parser)` and `run(job)`."""

SUMMARIES = {
    "demo": "complete real film ratings and recommend some",
    "complete": "predict the missing entries of a ratings file",
    "impute": "fill the missing numbers of a table",
    "select": "find the best few columns for a linear model, with a proof",
    "classify": "train a linear support vector machine",
    "knapsack": "choose items whose needs are uncertain",
    "predict": "apply a saved model to a file",
}
