"""The encoder's states and speed: python benchmarks/encoder.py [PART...]

The parts are efforts, fixed, kinds, budgets, memory, start and scaling.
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
from shared_folder import load_script

from qstream.codec import EFFORTS, QUBITS, decode_bits, encode_bits, encode_frame, encode_frames, frame_bits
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
    if yardstick := load_script("yardstick"):
        encoders["yardstick"] = (lambda bits: yardstick.encode(bits)[0]), 31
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


def memory():
    for qubits in QUBITS:
        encode = partial(encode_bits, qubits=qubits, effort="fast")
        encode([1])
        print(f"{qubits:2} qubits: {peak_megabytes(encode, random_frames(1, qubits)[0]):.2f} MB per thread", flush=True)


def fixed():
    """Many frames at a time, as in a stream, and then one alone."""
    encode_bits([1], contexts="fixed")
    for effort, count in zip(EFFORTS, (96, 96, 8)):
        frames = random_frames(count)
        (*_, counts), ms = timed(
            partial(encode_frames, qubits=8, effort=effort, seed=0, contexts="fixed"), frames.ravel()
        )
        alone = [
            timed(partial(encode_bits, effort=effort, contexts="fixed"), bits)[1]
            for bits in frames[: 1 if effort == "best" else 3]
        ]
        print(
            f"fixed, {effort:8} {count} frames {np.median(counts):.0f} states ({counts.min()} to {counts.max()}), "
            f"{ms / count:.1f} ms per frame, {np.median(alone):.0f} ms for a frame alone",
            flush=True,
        )
    if plain := load_script("fixed_contexts"):
        encode = partial(plain.encode, beta=plain.public_contexts(900))
        wrong, ms = np.transpose([(found[1], ms) for found, ms in (timed(encode, bits) for bits in random_frames(9))])
        print(f"a plain search: 900 states, up to {wrong.max():.0f} bits wrong, {np.median(ms):.0f} ms per frame")


def start():
    script = "import time; from qstream.codec import encode_bits; encode_bits([1]); print(time.process_time())"
    with tempfile.TemporaryDirectory() as cache:
        for name in ("first", "second"):
            seconds = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"QSTREAM_CACHE": cache})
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
    parts = {part.__name__: part for part in (efforts, fixed, kinds, budgets, memory, start, scaling)}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
