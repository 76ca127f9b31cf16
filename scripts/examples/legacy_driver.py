"""An old main program runs unedited, and its printed lines become a chart.

python scripts/examples/legacy_driver.py [PICTURE]
"""

import re
import subprocess
import sys

import matplotlib.pyplot as plt

from nbminimax.fortran import EXAMPLES

command = [sys.executable, "-m", "nbminimax", "run", EXAMPLES / "driver14.f", EXAMPLES / "test14.f"]
printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
iterations = [int(count) for count in re.findall(r"NIT= *(\d+)", printed)]
print(printed)
assert len(iterations) == 22

figure, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.bar(range(1, 23), iterations, log=True)
ax.set(xlabel="problem of TEST14", ylabel="NIT", xticks=range(1, 23), ylim=(1, None))
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "legacy_driver.png", dpi=90)
