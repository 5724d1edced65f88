import subprocess
import sys

# In a new process, since other tests compile kernels too. Private kernels are compiled into their callers.
SCRIPT = """
import sys
from numba.extending import is_jitted
from cablescale.pipeline.compiling import warm_up

warm_up()
for name, module in list(sys.modules.items()):
    if name.startswith("cablescale.detection"):
        for key, kernel in vars(module).items():
            if is_jitted(kernel) and (key in ("_draw_peaks", "_flood") or not key.startswith("_")):
                print(key, len(kernel.signatures))
"""


def test_warming_up_compiles_the_kernels_of_both_passes():
    lines = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True).stdout
    signatures = dict(line.split() for line in lines.splitlines())
    assert {"add_frames", "slant_stacks", "_flood"} <= set(signatures)
    assert [name for name, count in signatures.items() if count == "0"] == []
