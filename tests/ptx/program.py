"""A kernel's PTX as a host program.

Each function becomes a struct that holds a lane's registers. Its ``run`` returns at every barrier and carries on from
there when it is called again, so that machine.hpp can take the lanes in any order.
"""

import ctypes
import hashlib
import os
import subprocess
from functools import cache
from pathlib import Path

import numpy as np

from tests.ptx import instructions
from tests.ptx.instructions import identifier, raw
from tests.ptx.parse import (
    Brace,
    Buffer,
    Instruction,
    Label,
    Registers,
    UnknownPtxError,
    items,
    parse_module,
    statements,
)

HERE = Path(__file__).parent
BUILD = HERE.parents[1] / "build" / "ptx"
COMPILER = ["c++", "-std=c++20", "-O1", "-fwrapv", "-ffp-contract=off", "-fno-strict-aliasing", f"-I{HERE}"]

_parsed = cache(parse_module)


class KernelFault(AssertionError):
    """A kernel did what a GPU forbids."""


class Program:
    """One kernel of a module, ready to run."""

    def __init__(self, ptx, name):
        module = _parsed(ptx)
        self.parameter_sizes = [parameter.size for parameter in module.functions[name].parameters]
        self._name = name
        self._run = ctypes.CDLL(build_library(_source(module, module.functions[name]))).run_kernel
        self._run.restype = ctypes.c_char_p

    def run(self, blocks, threads, shared_bytes, arguments, arrays, seed=0):
        """``arguments`` points to a pointer for each parameter. The kernel may touch only the NumPy ``arrays``."""
        extents = np.array([np.lib.array_utils.byte_bounds(array) for array in arrays if array.size], np.uint64)
        pointers = ctypes.cast(arguments, ctypes.c_void_p), ctypes.c_void_p(extents.ctypes.data)
        if fault := self._run(blocks, threads, shared_bytes, seed, *pointers, len(extents)):
            raise KernelFault(f"{self._name[:80]}: {fault.decode()}")


def build_library(source, command=(*COMPILER, "-x", "c++")):
    """The path of a shared library. It is kept in build/, under a name that depends on all that went into it."""
    headers = "".join(path.read_text() for path in sorted(HERE.glob("*.hpp")))
    path = BUILD / f"{hashlib.sha256(f'{command}{headers}{source}'.encode()).hexdigest()[:20]}.so"
    if not path.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        built = subprocess.run(
            [*command, "-", "-shared", "-fPIC", "-o", unfinished],
            input=source,
            text=True,
            capture_output=True,
            check=False,
        )
        if built.returncode:
            raise UnknownPtxError(f"the host compiler failed:\n{built.stderr[:2000]}")
        unfinished.replace(path)
    return path


def _source(module, kernel):
    lines = ['#include "machine.hpp"']
    lines += [f"constexpr Bits {identifier(name)} = SHARED_BASE;" for name in module.shared_names]
    for name, values in module.constants.items():
        lines.append(f"alignas(16) static u8 {identifier(name)}[] = {{{', '.join(map(str, values))}}};")
    called = [
        function for function in module.functions.values() if not function.is_kernel and function.name in kernel.body
    ]
    for function in (*called, kernel):
        lines += _Struct(function).lines()
    constants = ", ".join(f"extent({identifier(name)})" for name in module.constants)
    lines.append(f"DEFINE_RUN_KERNEL({identifier(kernel.name)}, {constants})")
    return "\n".join(lines)


class _Struct:
    """The text of one function. What is declared outside inner braces lasts across barriers, as a member."""

    def __init__(self, function):
        self._function = function
        self._members = [_declaration(buffer) for buffer in (*function.parameters, *function.results)]
        self._code = []
        self._local = "Extent{}"
        self._stops = 0
        depth = 0
        for statement in statements(function):
            match statement:
                case Brace(text):
                    depth += 1 if text == "{" else -1
                    self._code.append(text)
                case Label(name):
                    self._code.append(f"{identifier(name)}:;")
                case Registers() | Buffer():
                    (self._code if depth else self._members).append(_declaration(statement))
                    if isinstance(statement, Buffer) and not depth:
                        self._local = f"extent({identifier(statement.name)})"
                case Instruction(guard=guard, negated=negated):
                    condition = f"if ({'!' * negated}{identifier(guard)}) " if guard else ""
                    self._code.append(f"{condition}{{ {self._translate(statement)} }}")

    def lines(self):
        function = self._function
        result = f"extent({identifier(function.results[0].name)})" if function.results else "{}"
        takes = (
            f"std::memcpy({identifier(parameter.name)}, arguments[{place}], {parameter.size});"
            for place, parameter in enumerate(function.parameters)
        )
        return [
            f"struct {identifier(function.name)} : Lane {{",
            *self._members,
            f"Extent local() {{ return {self._local}; }}",
            f"Extent result() {{ return {result}; }}",
            f"void take(void* const* arguments) {{ {' '.join(takes)} }}",
            "Wait run() {",
            *(f"if (stop == {stop}) goto after_stop_{stop};" for stop in range(1, self._stops + 1)),
            *self._code,
            "return Wait::DONE; } };",
        ]

    def _translate(self, instruction):
        operands = instruction.operands
        match instruction.name, instruction.modifiers:
            case "ret", []:
                return "return Wait::DONE;"
            case "bra", [] | ["uni"]:
                return f"goto {identifier(operands[0])};"
            case "call", ["uni"] if len(operands) == 3:
                arguments = ", ".join(map(identifier, items(operands[2])))
                result = identifier(items(operands[0])[0])
                return f"call<{identifier(operands[1])}>(*this, extent({result}), {{{arguments}}});"
            case "bar", ["sync"] if operands == ["0"]:
                return self._wait("Wait::BLOCK")
            case "bar", ["warp", "sync"]:
                return self._wait(f"warp_barrier({raw(operands[0])})")
            case "shfl", ["sync", "bfly", "b32"]:
                targets, *sources = operands
                wait = self._wait(f"butterfly({', '.join(map(raw, sources))})")
                value, _, in_range = targets.partition("|")
                return f"{wait} {identifier(value)} = received;" + (f" {identifier(in_range)} = 1;" if in_range else "")
        return instructions.translate(instruction)

    def _wait(self, expression):
        self._stops += 1
        return f"stop = {self._stops}; return {expression}; after_stop_{self._stops}:;"


def _declaration(declared):
    if isinstance(declared, Buffer):
        return f"alignas(16) u8 {identifier(declared.name)}[{declared.size}];"
    return f"Bits {', '.join(map(identifier, declared.names))};"
