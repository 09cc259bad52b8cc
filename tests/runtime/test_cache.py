"""The commands' compilation cache."""

import os
import subprocess
import sys

SCRIPT = """
import warnings, jax
from jaxeeg.cli.app import _show_warning
from jaxeeg.runtime.cache import enable_compilation_cache
enable_compilation_cache()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
warnings.showwarning = _show_warning
jax.jit(jax.lax.sin)(1.0)
"""


def test_truncated_entry_is_rewritten_silently(tmp_path):
    def messages():
        env = os.environ | {"JAXEEG_CACHE": str(tmp_path)}
        return subprocess.run([sys.executable, "-c", SCRIPT], env=env, capture_output=True).stderr

    messages()
    (entry,) = tmp_path.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    assert messages() == b""
    assert entry.stat().st_size > 100
