import argparse
import pkgutil
from importlib import import_module

import torch
from threadpoolctl import threadpool_limits

import benchmarks
from benchmarks.harness import THREADS, Bench, Skipped


def main() -> None:
    modules = pkgutil.iter_modules(benchmarks.__path__)
    families = [module.name for module in modules if module.name not in ("__main__", "harness", "devices", "lockstep")]
    parser = argparse.ArgumentParser(prog="scripts/bench")
    parser.add_argument("family", nargs="?", choices=families)
    parser.add_argument("--only", default="", metavar="TEXT", help="run the workloads whose title holds this")
    parser.add_argument("--repeats", type=int, default=3, metavar="N")
    parser.add_argument("--device", help="such as cuda: check each family there against the CPU, and time both")
    args = parser.parse_args()
    if args.device and args.family:
        parser.error("--device runs its own workloads. Choose among them with --only.")
    torch.set_num_threads(THREADS)
    print(
        f"torch {torch.__version__}, {THREADS} threads, median of {args.repeats}. Ratios are to the first line's time."
    )
    if args.device:
        try:
            device = torch.ones(1, dtype=torch.float64, device=args.device).device
        except (RuntimeError, AssertionError, TypeError) as error:
            parser.error(f"{args.device} cannot be used: {error}")
        report = import_module("benchmarks.devices").report
        raise SystemExit(not report(Bench(args.repeats), device, args.only))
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
