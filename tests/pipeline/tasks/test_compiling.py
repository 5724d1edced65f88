import subprocess
import sys

# In a new process, since other tests compile kernels too. What only kernels call is compiled into those.
SCRIPT = """
import sys
from numba.extending import is_jitted
from cablescale.pipeline.tasks.compiling import warm_up

warm_up()
for name, module in list(sys.modules.items()):
    if name.startswith(("cablescale.detection", "cablescale.sources")):
        for key, kernel in vars(module).items():
            if not is_jitted(kernel):
                continue
            options = kernel.targetoptions
            if not key.startswith("_") or (options.get("no_cfunc_wrapper") and not options.get("no_cpython_wrapper")):
                print(key, len(kernel.signatures))
"""


def test_warming_up_compiles_the_kernels_of_every_pass():
    lines = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True).stdout
    signatures = dict(line.split() for line in lines.splitlines())
    assert {"add_frames", "_slant_stacks", "_flood", "add_pairs"} <= set(signatures)
    assert [name for name, count in signatures.items() if count == "0"] == []
