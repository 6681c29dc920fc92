"""The memory that a test's own subprocess takes."""

import re
from pathlib import Path


def peak_bytes():
    """On Linux. `ru_maxrss` would start from the peak of the parent process."""
    return 1024 * int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1])
