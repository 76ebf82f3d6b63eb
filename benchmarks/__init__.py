"""Speed and memory beside the specialised tools. Each module or package here with `WORKLOADS` is one family."""
