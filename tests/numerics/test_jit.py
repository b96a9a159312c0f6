import os
import subprocess
import sys

import pytest

KERNEL = """
from monoincl.numerics.jit import jit

@jit
def double(x):
    return 2 * x

assert double(21) == 42
"""


@pytest.mark.parametrize("writable", [True, False])
def test_a_kernel_leaves_nothing_beside_its_source(tmp_path, writable):
    source, cache = tmp_path / "source", tmp_path / "cache"
    source.mkdir()
    (source / "kernel.py").write_text(KERNEL)
    if not writable:
        cache.write_text("A file stands where the folder should be.")
    paths = os.pathsep.join(sys.path)
    settings = {**os.environ, "NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": paths}
    subprocess.run([sys.executable, "-B", source / "kernel.py"], env=settings, check=True)
    assert [path.name for path in source.iterdir()] == ["kernel.py"]
    assert any(tmp_path.rglob("*.nbi")) == writable
