"""The cache of compiled kernels."""

import sys

from support import run

SCRIPT = """
from hil.jit import kernel

@kernel
def double(x):
    return 2 * x

print("result", double(21))
"""


def test_a_damaged_cache_is_compiled_afresh_and_then_used_again(write, tmp_path):
    def output():
        cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
        result = run(sys.executable, script, **cache)
        assert "result 42" in result.stdout, result.stderr
        return result.stdout

    script = write("script.py", SCRIPT)
    output()
    for suffix, kept in (("nbi", 0), ("nbc", 200)):
        [file] = tmp_path.rglob(f"*.{suffix}")
        file.write_bytes(file.read_bytes()[:kept])
        assert "data saved" in output()
    assert "data saved" not in output()
