"""Peak resident memory, with no framework."""

import ctypes
import ctypes.util
import gc
import platform
import threading

import psutil


def _release_freed_memory():
    gc.collect()
    library = ctypes.CDLL(ctypes.util.find_library("c"))
    if hasattr(library, "malloc_trim"):
        library.malloc_trim(0)


def peak_resident_bytes(call):
    """How far one call raises the resident memory of this process."""
    process = psutil.Process()
    _release_freed_memory()
    before = process.memory_info().rss
    if platform.system() == "Linux":
        try:
            with open("/proc/self/clear_refs", "w") as file:
                file.write("5")  # Resets the kernel's high-water mark.
            call()
            with open("/proc/self/status") as file:
                line = next(line for line in file if line.startswith("VmHWM"))
            return max(1024 * int(line.split()[1]) - before, 0)
        except OSError:
            pass
    peak, worker = before, threading.Thread(target=call)
    worker.start()
    while worker.is_alive():
        peak = max(peak, process.memory_info().rss)
    return peak - before
