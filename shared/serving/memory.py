"""glibc's allocator, tuned for array work. Elsewhere these do nothing."""

import ctypes

# Blocks of rows already use every core; BLAS threads on top would only contend.
ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1"}

# M_MMAP_MAX, M_TRIM_THRESHOLD and M_TOP_PAD; and M_ARENA_MAX, or one thread could not reuse what another had freed.
_KEEPING = {-4: 0, -1: (1 << 31) - 1, -2: 16 << 20, -8: 1}


def keep_freed_memory() -> None:
    """By default each large temporary array goes back to the kernel, and its pages fault in again for the next."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for option, value in _KEEPING.items():
            mallopt(option, value)


def release_freed_memory() -> None:
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
