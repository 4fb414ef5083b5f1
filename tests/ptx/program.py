"""A kernel's PTX as a host program.

Each function becomes a struct that holds a lane's registers. Its ``run`` returns at every barrier and carries on from
there when it is called again, so that machine.cpp can take the lanes in any order.
"""

import ctypes
import re
from functools import cache

import numpy as np

from tests.ptx import instructions
from tests.ptx.instructions import identifier, raw
from tests.ptx.native import HERE, built
from tests.ptx.parse import Brace, Buffer, Instruction, Label, Registers, items, parse_module, statements

COMPILER = "c++", "-std=c++20", "-O1", "-fwrapv", "-ffp-contract=off", "-fno-strict-aliasing", "-fno-plt"
_FAULTS = {"__assertfail": "an assertion failed", "vprintf": "a kernel prints"}

_parsed = cache(parse_module)


class KernelFault(AssertionError):
    """A kernel did what a GPU forbids."""


class Program:
    """One kernel of a module, ready to run."""

    def __init__(self, ptx, name, may_exit_early=False):
        module = _parsed(ptx)
        self._name, self._run = name, _machine().run_kernel
        self._may_exit_early = may_exit_early
        self._run.restype = ctypes.c_char_p
        command = *COMPILER, "-shared", f"-I{_compiled_header().parent}", "-x", "c++"
        self._kernel = ctypes.CDLL(built(_source(module, module.functions[name]), command)).kernel

    def run(self, shape, shared_bytes, arguments, extents, seed=0):
        """``shape`` is three numbers of blocks and three of threads; ``arguments`` points to a pointer for each.

        The kernel may touch only the ``extents`` of global memory, each a first address and one past the last.
        """
        extents = np.array(extents, np.uint64)
        pointers = ctypes.cast(arguments, ctypes.c_void_p), ctypes.c_void_p(extents.ctypes.data)
        launch = (ctypes.c_uint * 6)(*shape), shared_bytes, seed, self._may_exit_early
        if fault := self._run(self._kernel, *launch, *pointers, len(extents)):
            raise KernelFault(f"{self._name[:80]}: {fault.decode()}")


@cache
def _machine():
    source = (HERE / "machine.cpp").read_text()
    command = *COMPILER, "-O2", "-fno-semantic-interposition", "-shared", "-x", "c++"
    return ctypes.CDLL(built(source, command), ctypes.RTLD_GLOBAL)


@cache
def _compiled_header():
    """CuPy has hundreds of small kernels, and reading the standard headers would be most of the time for each."""
    return built('#include "lane.hpp"', (*COMPILER, "-x", "c++-header"), "{}/lane.hpp.gch")


def _source(module, kernel):
    structs = [_Struct(function) for function in _with_callees(module, kernel).values()]
    named = set(re.findall(r"[\w$]+", " ".join(struct.function.body for struct in structs)))
    lines, shared_bytes = ['#include "lane.hpp"'], 0
    for buffer in sorted(module.shared, key=lambda buffer: not buffer.size):  # the dynamic memory comes last
        if buffer.name in named:
            shared_bytes += -shared_bytes % 16
            lines.append(f"constexpr Bits {identifier(buffer.name)} = SHARED_BASE + {shared_bytes};")
            shared_bytes += buffer.size
    constants = {identifier(name): values for name, values in module.constants.items() if name in named}
    lines += [f"alignas(16) static u8 {name}[] = {{{str(values)[1:-1]}}};" for name, values in constants.items()]
    lines += ["namespace {", *(line for struct in structs for line in struct.lines()), "}"]
    extents = ", ".join(f"extent({name})" for name in constants)
    members = f"LANES_OF({identifier(kernel.name)}), {structs[-1].stops} > 0, {shared_bytes}, {{{extents}}}"
    return "\n".join([*lines, f'extern "C" {{ Kernel kernel = {{{members}}}; }}'])


def _with_callees(module, function):
    """By name, each after those that it calls."""
    found = {}
    for other in module.functions.values():
        if not other.is_kernel and other is not function and re.search(rf"\b{other.name}\b", function.body):
            found |= _with_callees(module, other)
    return found | {function.name: function}


class _Struct:
    """The text of one function. What is declared outside inner braces lasts across barriers, as a member."""

    def __init__(self, function):
        self.function, self.stops = function, 0
        self._registers, self._local, self._code = [], None, []
        depth = 0
        for site, statement in enumerate(statements(function)):
            match statement:
                case Brace(text):
                    depth += 1 if text == "{" else -1
                    self._code.append(text)
                case Label(name):
                    self._code.append(f"{identifier(name)}:;")
                case Registers() | Buffer() if depth:
                    self._code.append(_declaration(statement))
                case Registers(names):
                    self._registers += map(identifier, names)
                case Buffer():
                    assert self._local is None, "a function has one stretch of local memory"
                    self._local = statement
                case Instruction(guard=guard, negated=negated):
                    condition = f"if ({'!' * negated}{identifier(guard)}) " if guard else ""
                    self._code.append(f"{condition}{{ {self._translate(statement, site)} }}")

    def lines(self):
        function, local = self.function, self._local and identifier(self._local.name)
        result = f"extent({identifier(function.results[0].name)})" if function.results else "{}"
        takes = (
            f"std::memcpy({identifier(parameter.name)}, arguments[{place}], {parameter.size});"
            for place, parameter in enumerate(function.parameters)
        )
        registers = "".join(f"Bits {name}; " for name in self._registers)
        return [
            f"struct {identifier(function.name)} : Lane {{",
            *map(_declaration, filter(None, (*function.parameters, *function.results, self._local))),
            registers if self.stops else "",
            f"Extent result() {{ return {result}; }}",
            f"void take(void* const* arguments) {{ {' '.join(takes)} }}",
            "Wait run() {",
            "" if self.stops else registers,  # which then may live in the host's
            *(f"if (stop == {stop}) goto after_stop_{stop};" for stop in range(1, self.stops + 1)),
            "".join(f"{name} = UNSET; " for name in self._registers),
            f"local = extent({local}); std::memset({local}, u8(UNSET), sizeof {local});" if local else "local = {};",
            *self._code,
            "return Wait::DONE; } };",
        ]

    def _translate(self, instruction, site):
        operands = instruction.operands
        match instruction.name, instruction.modifiers:
            case "ret" | "exit", [] if self.function.is_kernel or instruction.name == "ret":
                return "return Wait::DONE;"
            case "trap", []:
                return 'fault("a kernel traps");'
            case "bra", [] | ["uni"]:
                return f"goto {identifier(operands[0])};"
            case "call", [] | ["uni"]:
                return _call(*operands) if operands[0].startswith("(") else _call(None, *operands)
            case "bar" | "barrier", ["sync"] if operands == ["0"]:
                return self._wait("Wait::BLOCK")
            case "bar", ["warp", "sync"]:
                return self._wait(f"meet({raw(operands[0])}, 0)")
            case "shfl" | "redux", ["sync", *_]:
                wait = self._wait(f"meet({raw(operands[-1])}, {raw(operands[1])})")
                return f"{wait} {{ {instructions.translate(instruction, site)} }}"
        return instructions.translate(instruction, site)

    def _wait(self, expression):
        self.stops += 1
        return f"stop = {self.stops}; return {expression}; after_stop_{self.stops}:;"


def _call(result, name, arguments="()"):
    if name in _FAULTS:
        return f'fault("{_FAULTS[name]}");'
    target = f"extent({identifier(items(result)[0])})" if result else "{}"
    given = ", ".join(identifier(argument) for argument in items(arguments) if argument)
    return f"call<{identifier(name)}>(*this, {target}, {{{given}}});"


def _declaration(declared):
    if isinstance(declared, Buffer):
        return f"alignas(16) u8 {identifier(declared.name)}[{declared.size}];"
    return f"Bits {', '.join(map(identifier, declared.names))};"
