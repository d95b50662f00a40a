"""glibc's allocator, tuned for array work. Elsewhere these do nothing."""

import ctypes

# By default each large temporary array goes back to the kernel, and its pages fault in again for the
# next. So a worker keeps freed memory while it has jobs, and releases it once idle.
KEEP_FREED_MEMORY = {
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(1 << 40),
    "MALLOC_TOP_PAD_": str(64 << 20),
    # With a heap for each thread, one could not reuse what another had freed.
    "MALLOC_ARENA_MAX": "1",
}


def release_freed_memory() -> None:
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
