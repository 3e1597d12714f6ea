"""Running code in a new interpreter."""

import os
import subprocess
import sys


def run(code, cwd=None, **environment):
    """What it prints. It must succeed."""
    result = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout
