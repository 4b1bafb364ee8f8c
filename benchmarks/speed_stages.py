"""The command `dptraj`, followed by the seconds of each stage as one line of JSON.

A stage lasts from its progress report to the next one, so "generate" includes writing.
"""

import json
import time
from collections import defaultdict

from dptraj_opendp.cli import main
from dptraj_opendp.core import runtime

if __name__ == "__main__":
    marks = [("start", time.perf_counter())]
    try:
        with runtime.listening(lambda stage, *_: marks.append((stage, time.perf_counter()))):
            main()
    finally:
        seconds: dict[str, float] = defaultdict(float)
        ends = [*(moment for _, moment in marks[1:]), time.perf_counter()]
        for (stage, start), end in zip(marks, ends, strict=True):
            seconds[stage] += end - start
        print(json.dumps(seconds), flush=True)
