"""Saves checkpoints by rename in the current directory, or loads them through mmap and prints their steps."""

import os
import sys
import time

import numpy
from safetensors import safe_open
from safetensors.numpy import save_file

STEPS, LAYERS, NAME = 6, 8, "model.safetensors"
DEADLINE = time.monotonic() + 120


def layer(step, number):
    return numpy.random.default_rng([step, number]).random(250_000, dtype=numpy.float32)


def wait_for(path):
    while not os.path.exists(path):
        assert time.monotonic() < DEADLINE, f"{path} never came"
        time.sleep(0.01)


def save():
    for step in range(STEPS):
        save_file({str(number): layer(step, number) for number in range(LAYERS)}, "new", {"step": str(step)})
        os.rename("new", NAME)
        os.mkdir(f"saved-{step}")
        wait_for(f"opened-{step}")


def load():
    steps = []
    wait_for("saved-0")
    for turn in range(STEPS):
        with safe_open(NAME, framework="numpy") as checkpoint:
            step = int(checkpoint.metadata()["step"])
            os.mkdir(f"opened-{turn}")
            for number in range(LAYERS):
                # Half of it is read while the next is being saved, and half once that has replaced it.
                if number == LAYERS // 2 and turn + 1 < STEPS:
                    wait_for(f"saved-{turn + 1}")
                assert numpy.array_equal(checkpoint.get_tensor(str(number)), layer(step, number))
        steps.append(step)
    print(*steps)


{"save": save, "load": load}[sys.argv[1]]()
