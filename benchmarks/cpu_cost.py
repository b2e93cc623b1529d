"""What a command costs in CPU time, which other jobs on the machine hardly change."""

import json
import os
import subprocess
import sys
from pathlib import Path

# A child inherits its parent's peak memory, so a small process in between does the measuring.
MEASURE = """
import json, resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(json.dumps([used.ru_utime + used.ru_stime, used.ru_maxrss * 1024e-9]))
"""


def cost(*command):
    """CPU seconds on one thread, and the largest process's GB."""
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    line = [sys.executable, "-c", MEASURE, *map(str, command)]
    done = subprocess.run(line, capture_output=True, text=True, env=one_thread)
    if done.returncode:
        sys.exit(done.stderr[-3000:])
    return json.loads(done.stdout)


def participant_cost(root, out, *flags):
    program = Path(sys.executable).with_name("bids-mrfparc")
    return cost(program, root, out, "participant", "--nprocs", 1, *flags)
