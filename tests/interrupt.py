"""Press Ctrl-C on a script."""

import signal
import subprocess
import sys
import time

# A shell's background job ignores the signal, and so would its children.
HEED = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"


def assert_interruptible(script, after, within):
    """The script prints "running" once its long work has begun. The times are in seconds."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", HEED + script], **pipes) as process:
        try:
            assert process.stdout.readline() == "running\n"
            time.sleep(after)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=within)[1]
        finally:
            process.kill()
