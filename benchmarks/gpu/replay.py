"""Replays the training steps that `saved_steps` has saved, on whatever device JAX finds.

It needs only this file, the saved one, NumPy and JAX, of which 0.10 and 0.11 were tried:

    python replay.py steps.npz --rows 100000 1000000 10000000 50000000
"""

import argparse
import itertools
import json
import re
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_ROWS = 100_000, 1_000_000, 10_000_000, 50_000_000
# Recent GPUs round the inputs of a matrix product to ten bits.
_TOLERANCE = 0.01
_TIMED_OFFSETS = 16
# TensorFlow leaves this op in a program, and JAX 0.11 refuses it. A reshape has the same value.
_COPY = re.compile(r'"?mhlo\.copy"?[ (](%[\w#]+)\)? : \(?(tensor<\w+>)(?:\) -> tensor<\w+>)?')


def draw_table(number: int, shape: Sequence[int], length: float) -> np.ndarray:
    """Random rows of that length. The real ones would make the file too large."""
    rows = np.random.default_rng(number).standard_normal(shape, np.float32)
    return rows * (np.float32(length) / np.linalg.norm(rows, axis=1, keepdims=True))


def summarise_change(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """One number for each row: its change along a random direction."""
    change = np.atleast_2d(after - before)
    return (change @ np.random.default_rng(0).standard_normal(change.shape[1])).astype(np.float32)


class Replay:
    """One step, whose item tables have `copies` rows in place of each of the log's items."""

    def __init__(self, saved: Mapping[str, np.ndarray], step: dict[str, Any], copies: int) -> None:
        import jax
        from jax.extend.backend import get_backend, get_compile_options

        self._saved, self._step, self._copies = saved, step, copies
        items = step["items"]
        program = step["program"].replace(f"tensor<{items}x", f"tensor<{items * copies}x")
        program = _COPY.sub(r"stablehlo.reshape \1 : (\2) -> \2", program)
        self._compiled = get_backend().compile_and_load(
            program, jax.devices()[:1], get_compile_options(1, 1)
        )
        self._starts = [self._read_start(*numbered) for numbered in enumerate(step["variables"])]
        stretch = jax.jit(lambda table: jax.numpy.repeat(table, copies, axis=0))
        self._tables = [
            stretch(start) if variable["of_items"] else jax.numpy.array(start)
            for start, variable in zip(self._starts, step["variables"], strict=True)
        ]
        self._trained = [n for n, variable in enumerate(step["variables"]) if variable["trained"]]

    def _read_start(self, number: int, variable: dict[str, Any]) -> np.ndarray:
        if "length" in variable:
            return draw_table(number, variable["shape"], variable["length"])
        return self._saved[f"{self._step['key']}-start-{number}"]

    def _send_batches(self, copy: int) -> list[Any]:
        """The saved ones, with that copy of each item."""
        import jax

        batches = self._saved[f"{self._step['key']}-batches"].copy()
        for start, stop in self._step["item_words"]:
            items = batches[:, start:stop]
            is_real = items < self._step["items"]
            items[is_real] = items[is_real] * self._copies + copy
        return [jax.device_put(batch) for batch in batches]

    def _take(self, batch: Any) -> None:
        updated = self._compiled.execute([batch, *self._tables])
        for number, table in zip(self._trained, updated, strict=True):
            self._tables[number] = table

    def _locate_trained(self) -> list[int]:
        tables = [self._tables[number].block_until_ready() for number in self._trained]
        return [table.unsafe_buffer_pointer() for table in tables]

    def measure_error(self) -> float:
        """The worst of any table, as a share of TensorFlow's change. It must come first."""
        addresses, last = self._locate_trained(), self._copies - 1
        for batch in self._send_batches(last):
            self._take(batch)
        if self._locate_trained() != addresses:
            sys.exit("A step has copied a table, where it should update it in place.")
        errors = []
        for number in self._trained:
            table, start = self._tables[number], self._starts[number]
            if self._step["variables"][number]["of_items"]:
                if last and not np.array_equal(table[:: self._copies], start):
                    sys.exit("A step has changed rows that were in no batch.")
                table = table[last :: self._copies]
            expected = self._saved[f"{self._step['key']}-change-{number}"]
            found = summarise_change(start, np.asarray(table))
            errors.append(np.linalg.norm(found - expected) / np.linalg.norm(expected))
        return float(np.max(errors))

    def measure_speed(self, seconds: float) -> float:
        """Stored pairs a second. The batches go through many copies, as a cache could hold one."""
        copies = np.linspace(0, self._copies - 1, min(self._copies, _TIMED_OFFSETS)).astype(int)
        passes = itertools.cycle([self._send_batches(copy) for copy in copies.tolist()])
        started, pairs = time.perf_counter(), 0
        while not pairs or time.perf_counter() - started < seconds:
            for batch in next(passes):
                self._take(batch)
            pairs += self._step["pairs"]
        self._locate_trained()
        return pairs / (time.perf_counter() - started)


def _count_bytes(step: dict[str, Any], copies: int) -> int:
    return sum(
        4 * int(np.prod(variable["shape"])) * (copies if variable["of_items"] else 1)
        for variable in step["variables"]
    )


def main() -> int:
    import jax

    parser = argparse.ArgumentParser(description="Check and time the saved steps on this device.")
    parser.add_argument("file")
    parser.add_argument("--rows", type=int, nargs="+", help="Of the item tables, roughly.")
    parser.add_argument("--seconds", type=float, default=2, help="To time each case for.")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    device, saved = jax.devices()[0], np.load(options.file)
    room = (device.memory_stats() or {}).get("bytes_limit")
    rows = options.rows or (_ROWS if room else _ROWS[:2])

    print(f"{device.device_kind}, JAX {jax.__version__}\n")
    print("| step | batch | item rows | million stored pairs a second | error |")
    print("| --- | --- | --- | --- | --- |")
    is_right = True
    for step, wanted in itertools.product(json.loads(saved["steps"].tobytes()), rows):
        copies = max(1, round(wanted / step["items"]))
        case = f"| {step['model']} | {step['batch']:,} | {copies * step['items']:,} |"
        if room and _count_bytes(step, copies) > 0.9 * room:
            print(f"{case} does not fit | |")
            continue
        replay = Replay(saved, step, copies)
        error = replay.measure_error()
        speed = replay.measure_speed(options.seconds)
        del replay  # Or its tables would stay beside the next.
        is_right &= error < _TOLERANCE
        verdict = "" if error < _TOLERANCE else ", WRONG"
        print(f"{case} {speed / 1e6:.2f} | {error:.0e}{verdict} |", flush=True)
    return int(not is_right)


if __name__ == "__main__":
    sys.exit(main())
