import os
import pty
import subprocess
import sys

import pytest

PROGRAM = """
import numba.core.caching as caching
from torchopt_lab.core.loop import Budget, Limits

# As in a read-only install with no home, where only a folder that is named can be written.
def refuse(self):
    raise OSError
caching.InTreeCacheLocator.ensure_cache_path = caching.UserWideCacheLocator.ensure_cache_path = refuse

import time
from torchopt_lab.core.compiled import Kernel

@Kernel
def doubled(x):
    return 2 * x

budget, started = Budget(Limits(0.0)), time.perf_counter()
print(doubled(21), budget.seconds < (time.perf_counter() - started) / 2)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_kernel_compiles_once_off_the_clock_says_so_and_survives_a_damaged_cache(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    environment = {name: own for name, own in os.environ.items() if name != "NUMBA_CACHE_DIR"} | {
        "TMPDIR": str(tmp_path)
    }

    def says_it_compiles():
        ours, theirs = pty.openpty()
        done = subprocess.run(
            [sys.executable, "program.py"], cwd=tmp_path, env=environment, stdout=subprocess.PIPE, stderr=theirs
        )
        os.write(theirs, b"end")
        shown = os.read(ours, 10_000)
        os.close(ours)
        os.close(theirs)
        assert done.stdout.split() == [b"42", b"True"], shown
        return b"compiling" in shown

    assert says_it_compiles() and not says_it_compiles()
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(b"damaged")
    assert says_it_compiles()
