"""Frames a second, errors and memory of the camera counter, beside the usual recipe.

Each program counts each clip in a process of its own, on the same single core. Time is processor
time after the imports, and includes loading the model and decoding. The first run installs the
recipe's packages into a separate environment.
"""

import json
import os
import subprocess
import sys
import time
import venv
from collections import Counter
from importlib.metadata import version
from pathlib import Path

from kerbwatch.camera.recording import count_recording
from kerbwatch.camera.settings import Settings
from tests.edge.camera.footage import CLIPS, labels, mismatches
from tests.support.needs import shared_file

RECIPE_PACKAGES = ("supervision==0.33.4", "trackers==2.6.1")
RECIPE_ENVIRONMENT = Path.home() / ".cache" / "kerbwatch" / "usual-recipe"


def recipe_python():
    python, ready = RECIPE_ENVIRONMENT / "bin" / "python", RECIPE_ENVIRONMENT / "ready"
    wanted = [*RECIPE_PACKAGES, f"onnxruntime=={version('onnxruntime')}"]
    if not ready.exists() or ready.read_text().split() != wanted:
        venv.create(RECIPE_ENVIRONMENT, clear=True, with_pip=True)
        install = [python, "-m", "pip", "install", "--quiet", "--no-compile"]
        subprocess.run([*install, *wanted], check=True)
        # These ask for the desktop build of OpenCV, which needs a display's libraries.
        opencv = f"opencv-python-headless=={version('opencv-python-headless')}"
        subprocess.run([python, "-m", "pip", "uninstall", "-qy", "opencv-python"], check=True)
        subprocess.run([*install, "--force-reinstall", "--no-deps", opencv], check=True)
        ready.write_text(" ".join(wanted))
    return python


def count_here(path, line, model=None):
    began = time.process_time()
    count = count_recording(
        Path(path), Settings(line=json.loads(line), model=model and Path(model))
    )
    passes = [(each.frame, each.direction) for each in count.passes]
    cpu_s = time.process_time() - began
    print(json.dumps({"frames": count.frames, "passes": passes, "cpu_s": cpu_s}))


def measure(command):
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return json.loads(output), usage.ru_maxrss / 1000


def main():
    model = shared_file("camera/yolox_nano.onnx")
    ours = [sys.executable, "-m", "tests.benchmarks.counter"]
    programs = {
        "usual recipe": (
            [recipe_python(), "-P", Path(__file__).with_name("_usual_recipe.py")],
            [model],
        ),
        "Kerbwatch": (ours, [model]),
        "Kerbwatch, no model": (ours, []),
    }
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    totals = {program: Counter() for program in programs}
    for name in CLIPS:
        path, line, fps, truth = labels(name)
        for program, (command, options) in programs.items():
            result, peak_mb = measure([*command, path, json.dumps(line), *options])
            found = [(frame / fps, direction) for frame, direction in result["passes"]]
            errors = sum(map(len, mismatches(truth, found)))
            total = totals[program]
            total.update(frames=result["frames"], cpu_s=result["cpu_s"], errors=errors)
            total["peak_mb"] = max(total["peak_mb"], peak_mb)
            rate = result["frames"] / result["cpu_s"]
            print(f"{name:17} {program:20} {rate:5.0f} frames/s, {errors} wrong", flush=True)
    for program, total in totals.items():
        print(
            f"{'all four':17} {program:20} {total['frames'] / total['cpu_s']:5.0f} frames/s "
            f"({totals['usual recipe']['cpu_s'] / total['cpu_s']:.1f} times), "
            f"{total['errors']} of 25 wrong, {total['peak_mb']:.0f} MB"
        )


if __name__ == "__main__":
    count_here(*sys.argv[1:]) if sys.argv[1:] else main()
