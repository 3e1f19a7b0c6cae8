import os
import subprocess
import sys

SCRIPT = """
import os, threading
os.environ["FIRST"] = "1"  # moves the environment to the heap
from feederbench.network import load_feeder
os.environ.update({f"LATER_{k}": "1" for k in range(3000)})
threading.Thread(target=lambda: print(load_feeder("ieee37").name)).start()
"""


def test_opendss_survives_a_growing_environment():
    poisoned = os.environ | {"MALLOC_PERTURB_": "165"}  # glibc overwrites what it frees
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True, env=poisoned)
    assert output == "ieee37\n"
