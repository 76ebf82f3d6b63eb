import argparse
import pkgutil
from importlib import import_module

import torch
from threadpoolctl import threadpool_limits

import benchmarks
from benchmarks.harness import THREADS, Bench, Skipped


def main() -> None:
    modules = pkgutil.iter_modules(benchmarks.__path__)
    families = [module.name for module in modules if module.name not in ("__main__", "harness", "lockstep")]
    parser = argparse.ArgumentParser(prog="scripts/bench")
    parser.add_argument("family", nargs="?", choices=families)
    parser.add_argument("--only", default="", metavar="TEXT", help="run the workloads whose title holds this")
    parser.add_argument("--repeats", type=int, default=3, metavar="N")
    args = parser.parse_args()
    torch.set_num_threads(THREADS)
    print(
        f"torch {torch.__version__}, {THREADS} threads, median of {args.repeats}. Ratios are to the first line's time."
    )
    for family in [args.family] if args.family else families:
        for title, workload in import_module(f"benchmarks.{family}").WORKLOADS.items():
            if args.only in title:
                print(f"\n{family}: {title}", flush=True)
                try:
                    with threadpool_limits(THREADS):
                        workload(Bench(args.repeats))
                except Skipped as reason:
                    print(f"  skipped: {reason}")


if __name__ == "__main__":
    main()
