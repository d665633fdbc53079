"""What a compiled program asks of a GPU: kernels, bytes, and waits for the host, loop by loop."""

import math
import re
from typing import NamedTuple

_KERNELS = {"fusion", "custom-call", "copy", "sort"}
_HEADER = re.compile(r"(?:ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\(([^)]*)\)(.*)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_SPECTRAL = re.compile(r'custom_call_target="[^"]*(syev|gesvd)')
_GEMM = re.compile(r'custom_call_target="__cublas')
_NAME = re.compile(r"%([^\s,}]+)")


class Instruction(NamedTuple):
    operation: str
    result: str  # its type
    operands: list[str]  # their names
    attributes: str

    def calls(self, key):
        """The computations under an attribute whose name matches `key`."""
        found = re.findall(rf"\b(?:{key})=(\{{.*?\}}|\S+)", self.attributes)
        return _NAME.findall(" ".join(found))

    @property
    def trips(self):
        """Of a loop; None if only the device knows."""
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return known and int(known[1])

    @property
    def scopes(self):
        """The names from `jax.named_scope` and of the loops around it, outermost first."""
        path = re.search(r'op_name="([^"]*)"', self.attributes)
        return [re.sub(r"\w+\(|\)", "", part) for part in path[1].split("/")] if path else []


class Cost(NamedTuple):
    kernels: int = 0
    bytes: int = 0
    waits: int = 0  # for the host, which must read a flag before it can launch the next kernel

    def plus(self, other, times=1):
        return Cost(*(a + times * b for a, b in zip(self, other, strict=True)))


def _size(shape):
    return math.prod(map(int, re.findall(r"\d+", shape)))


def _entries(type_):
    """Of the first array: a library call's second result is its workspace."""
    return _size(_ARRAY.search(type_)[2])


def _bytes(type_):
    return sum(int(bits or 8) // 8 * _size(shape) for bits, shape in _ARRAY.findall(type_))


class Program:
    """The text of an optimised HLO module."""

    def __init__(self, text):
        self.computations, self.types, current = {}, {}, []
        for line in text.splitlines():
            if header := _HEADER.match(line):
                current = self.computations[header[1]] = []
            elif found := _INSTRUCTION.match(line):
                name, result, operation, operands, attributes = found.groups()
                current.append(Instruction(operation, result, _NAME.findall(operands), attributes))
                self.types[name] = result

    def instructions(self):
        return [one for computation in self.computations.values() for one in computation]

    def loops(self, scope):
        """Those that were traced directly under this name."""
        loops = (one for one in self.instructions() if one.operation == "while")
        return [loop for loop in loops if loop.scopes[-2:] == [scope, "while"]]

    def turn(self, loop, rare=0):
        """One turn. A branch, or an inner loop of unknown length, is taken to run `rare` times."""
        return self._cost(loop.calls("body")[0], rare)

    def within(self, caller):
        """All that a loop or a fusion holds, at any depth."""
        for name in caller.calls(r"body|calls|to_apply|\w+_computations?"):
            for one in self.computations[name]:
                yield one
                yield from self.within(one)

    def spectral_calls(self, loop):
        """Eigendecompositions and SVDs, which count as one kernel and take as long as many."""
        return sum(bool(_SPECTRAL.search(one.attributes)) for one in self.within(loop))

    def products(self, loop, entries):
        """The operands' type, for each matrix product that reads or writes this many entries."""
        for one in self.within(loop):
            if one.operation == "dot" or _GEMM.search(one.attributes):
                operands = [self.types[name] for name in one.operands[:2]]
                if max(map(_entries, (one.result, *operands))) >= entries:
                    yield operands[0].split("[")[0]

    def _cost(self, computation, rare):
        """A kernel is charged for the whole of each operand, and of its result."""
        cost = Cost()
        for one in self.computations[computation]:
            if one.operation in _KERNELS:
                types = one.result, *(self.types[name] for name in one.operands)
                cost = cost.plus(Cost(kernels=1, bytes=sum(map(_bytes, types))))
            elif one.operation == "while" and one.trips is not None:
                cost = cost.plus(self.turn(one, rare), one.trips)
            elif one.operation in ("while", "conditional"):
                cost = cost.plus(Cost(waits=1))
                for inner in one.calls(r"body|\w+_computations?"):
                    cost = cost.plus(self._cost(inner, rare), rare)
            elif one.operation in ("call", "async-start"):
                cost = cost.plus(self._cost(one.calls("to_apply|calls")[0], rare))
        return cost
