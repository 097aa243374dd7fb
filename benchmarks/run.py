"""Runs every benchmark on the devices that JAX finds, and prints Markdown."""

import subprocess
import sys
from pathlib import Path

from common import hardware

if __name__ == "__main__":
    print(hardware(), flush=True)
    for name in sys.argv[1:] or [
        "pricing",
        "waits",
        "warm_shares",
        "accuracy",
        "derivatives",
        "monte_carlo",
        "big_books",
        "scenarios",
        "gpu",
        "gpu_layout",
        "spreads",
        "averages",
        "american",
        "flexibility",
        "vega",
        "reports",
        "fits",
        "joint",
        "swaps",
        "paper",
    ]:
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
