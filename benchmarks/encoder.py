"""The encoder's states and speed: python benchmarks/encoder.py [efforts] [kinds] [budgets] [sizes] [start] [scaling]

Times are process CPU time on one core, except for scaling, which needs two idle cores.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
from shared_folder import SHARED, load_yardstick

from qstream.codec import EFFORTS, decode_bits, encode_bits, encode_frame, frame_bits
from qstream.codec.search import annealing
from qstream.codec.search.pool import pass_messages
from qstream.codec.search.workspace import clean_workspace

SPAWN = multiprocessing.get_context("spawn")


def random_frames(count, qubits=8):
    return np.random.default_rng(0).integers(2, size=(count, frame_bits(qubits)))


def timed(function, argument):
    start = time.process_time()
    return function(argument), (time.process_time() - start) * 1e3


def compile_message_passing(qubits):
    """A tiny frame would not do, as it is left to the greedy search."""
    schedule = annealing.schedule(1, 1, annealing.BUDGET, 1)
    pass_messages(clean_workspace([1], qubits), 1, schedule, 1, 1.0, 0)


def efforts():
    """Encoders take turns, a few frames at a time, so that a busy machine slows all of them alike."""
    encoders = {effort: (partial(encode_bits, effort=effort), 31) for effort in EFFORTS}
    encoders["paper"] = partial(encode_bits, method="paper"), 1
    for encoder, _ in encoders.values():
        encoder([1])
    compile_message_passing(8)
    if yardstick := load_yardstick():
        encoders["yardstick"] = (lambda bits: yardstick.encode(bits)[0]), 31
    else:
        print(f"no yardstick.py in {SHARED} (set QSTREAM_SHARED): speeds are given without it")
    rows = {name: [] for name in encoders}
    frames = random_frames(31)
    for first in range(0, len(frames), 8):
        for name, (encoder, count) in encoders.items():
            for bits in frames[:count][first : first + 8]:
                found, ms = timed(encoder, bits)
                right = np.nan if name == "yardstick" else np.mean(decode_bits(found) == bits)
                rows[name].append((len(found), ms, right))
    for name, measured in rows.items():
        states, ms, right = np.median(measured, 0)
        line = f"{name:10} {len(measured):2} frames {states:4.0f} states {ms:8.2f} ms"
        if yardstick and name != "yardstick":
            line += f" {np.median(rows['yardstick'], 0)[1] / ms:8.4f} times the yardstick's speed"
        print(line if np.isnan(right) else f"{line}, {right:.1%} of bits right")


def kinds():
    noise = np.random.default_rng(0).random((11, 3280))
    for name, (frames, only_s0) in {
        "30% ones": (noise < 0.3, False),
        "all zero": (noise < 0, False),
        "700 random bits": (noise[:, :700] < 0.5, False),
        "random, s = 0": (noise < 0.5, True),
    }.items():
        print(f"{name:16}", end="")
        for effort in EFFORTS:
            chosen = frames[: 3 if effort == "best" else None]
            states = [len(encode_frame(bits, 8, effort, seed, only_s0=only_s0)) for seed, bits in enumerate(chosen)]
            print(f" {effort} {np.median(states):.0f} states", end="")
        print(flush=True)


def budgets():
    for effort in EFFORTS:
        for name, frames in {"random": random_frames(3), "all-zero": np.zeros((3, 3280))}.items():
            right = [encode_bits(bits, 8, effort, 156, seed).accuracy for seed, bits in enumerate(frames)]
            print(f"156 states, {effort:8} {name:8} {np.median(right):.1%} of bits right (worst: {min(right):.1%})")


def peak_megabytes(encode, bits):
    """On a new thread, which has to allocate its own arrays."""
    tracemalloc.start()
    with ThreadPoolExecutor(1) as fresh:
        fresh.submit(encode, bits).result()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def one_size(qubits, effort, count):
    encode, frames = partial(encode_bits, qubits=qubits, effort=effort), random_frames(count, qubits)
    encode([1])
    if effort == "best":
        compile_message_passing(qubits)
    states, ms = np.median([(len(found), ms) for found, ms in (timed(encode, bits) for bits in frames)], 0)
    print(
        f"{qubits:2} qubits {effort:8} {count:2} frames {states:6.0f} states "
        f"{states * qubits / frame_bits(qubits):.3f} qubits a bit {ms:9.2f} ms"
        + (f" {peak_megabytes(encode, frames[0]):5.2f} MB" if effort == "fast" else ""),
        flush=True,
    )


def sizes():
    """Frames for each effort. `efforts` has 8 qubits."""
    for qubits, counts in {4: (31, 31, 11), 6: (31, 31, 11), 10: (7, 7, 5), 12: (3, 3, 1)}.items():
        for effort, count in zip(EFFORTS, counts):
            one_size(qubits, effort, count)


def start():
    script = "import time; from qstream.codec import encode_bits; encode_bits([1]); print(time.process_time())"
    with tempfile.TemporaryDirectory() as cache:
        for name in ("first", "second"):
            seconds = subprocess.check_output(
                [sys.executable, "-c", script], env=os.environ | {"NUMBA_CACHE_DIR": cache}
            )
            print(f"{name} start, up to one encoded frame: {float(seconds):.1f} s")


def encode_many(count):
    for bits in random_frames(count):
        encode_bits(bits)


def scaling():
    """The quickest of many short rounds, which are the ones that had the cores to themselves."""
    for name, pool in {"threads": ThreadPoolExecutor(2), "processes": ProcessPoolExecutor(2, SPAWN)}.items():
        seconds = {1: [], 2: []}
        with pool:
            list(pool.map(encode_many, [100, 100]))
            for workers in [1, 2] * 25:
                begin = time.perf_counter()
                list(pool.map(encode_many, [40] * workers))
                seconds[workers].append(time.perf_counter() - begin)
        print(f"two {name} encode {2 * min(seconds[1]) / min(seconds[2]):.2f} times as fast as one")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (efforts, kinds, budgets, sizes, start, scaling)}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
