"""One module per command, each with `add_arguments(parser)` and `run(job)`."""

SUMMARIES = {
    "demo": "complete real film ratings and recommend some",
    "complete": "predict the missing entries of a ratings file",
    "impute": "fill the missing numbers and categories of a table",
    "explain": "find the few features that explain a ratings file, with a proof",
    "select": "find the best few columns for a linear model, with a proof",
    "classify": "train a linear support vector machine",
    "knapsack": "choose items whose needs are uncertain",
    "predict": "apply a saved model to a file",
    "train": "run a solver through Lightning, on one device or many",
    "nnls": "solve non-negative least squares",
    "ellipsoid": "find the least ellipsoid that covers some points",
    "design": "choose the most informative runs of an experiment",
    "sdp": "solve a semidefinite program from an SDPA file",
    "maxcut": "cut a graph in two, with an upper bound",
    "bid": "replay an auction log under return-on-spend and budget limits",
    "forecast": "fit DELPHI to cases and deaths, and forecast them",
    "allocate": "plan where to send vaccines",
}
