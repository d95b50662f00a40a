"""The garbage collector and glibc's allocator, tuned for array work. The allocator's settings do nothing elsewhere."""

import ctypes
import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from shared.serving.platform import IS_POSIX

# For a service's processes, before they import numpy or polars. Blocks of rows already use every core, so BLAS threads
# would only contend; and by default polars' allocator holds on to what it has freed.
LIBRARY_SETTINGS = {"OPENBLAS_NUM_THREADS": "1"}
if sys.platform == "linux":
    LIBRARY_SETTINGS["_RJEM_MALLOC_CONF"] = "background_thread:true,dirty_decay_ms:200,muzzy_decay_ms:0"
# M_MMAP_THRESHOLD, M_TRIM_THRESHOLD and M_TOP_PAD; and M_ARENA_MAX, or one thread could not reuse what another freed.
_KEEPING = {-3: 16 << 20, -1: 256 << 20, -2: 16 << 20, -8: 1}


def _from_glibc(name: str) -> Callable[..., int] | None:
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" and IS_POSIX else None


def keep_freed_memory() -> None:
    """By default a temporary array goes back to the kernel, and its pages fault in again for the next.

    A large book's arrays still do, since keeping them would fragment the heap.
    """
    if mallopt := _from_glibc("mallopt"):
        for option, value in _KEEPING.items():
            mallopt(option, value)


def tune_process() -> None:
    os.environ.update(LIBRARY_SETTINGS | dict(os.environ))
    keep_freed_memory()


def release_freed_memory() -> None:
    if trim := _from_glibc("malloc_trim"):
        trim(0)


@contextmanager
def importing() -> Iterator[None]:
    """What an import makes stays for good, so the garbage collector need not walk it: now, later or at the exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
