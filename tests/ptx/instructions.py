"""One PTX instruction as C++, by NVIDIA's "Parallel Thread Execution ISA". The helpers are in values.hpp.

Every register is 64 plain bits. ``as<T>`` reads them as a type, and ``bits`` stores a value of any type.
"""

import re
from dataclasses import replace
from functools import partial

from tests.ptx.parse import UnknownPtxError, items

TYPES = {"pred", "f32", "f64", *(f"{kind}{width}" for kind in "bsu" for width in (8, 16, 32, 64))}

# What an instruction computes from its operands a, b, c and d, and the modifiers that leave that as it is.
# An approximate instruction gets the exact answer, which is within its error bound.
ROUNDED = {"rn", "ftz"}
APPROXIMATE = {"rn", "ftz", "approx", "full"}
EXPRESSIONS = {
    "add": ("a + b", ROUNDED),
    "sub": ("a - b", ROUNDED),
    "mul": ("a * b", ROUNDED | {"lo"}),
    "mad": ("a * b + c", {"lo"}),
    "fma": ("std::fma(a, b, c)", ROUNDED),
    "div": ("quotient(a, b)", APPROXIMATE),
    "rem": ("a - b * quotient(a, b)", set()),
    "rcp": ("1 / a", APPROXIMATE),
    "sqrt": ("std::sqrt(a)", APPROXIMATE),
    "rsqrt": ("1 / std::sqrt(a)", APPROXIMATE),
    "ex2": ("std::exp2(a)", APPROXIMATE),
    "lg2": ("std::log2(a)", APPROXIMATE),
    "neg": ("-a", {"ftz"}),
    "abs": ("std::abs(a)", {"ftz"}),
    "min": ("lesser(a, b)", {"ftz"}),
    "max": ("greater(a, b)", {"ftz"}),
    "copysign": ("std::copysign(b, a)", set()),
    "and": ("a & b", set()),
    "or": ("a | b", set()),
    "xor": ("a ^ b", set()),
    "not": ("complement(a)", set()),
    "clz": ("std::countl_zero(a)", set()),
    "shl": ("shifted_left(a, u32(b))", set()),
    "shr": ("shifted_right(a, u32(b))", set()),
    "popc": ("std::popcount(a)", set()),
    "prmt": ("permuted(a, b, c)", set()),
    "bfe": ("field_of(a, u8(b), u8(c))", set()),
    "bfi": ("with_field(a, b, u8(c), u8(d))", set()),
}
COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
TO_INTEGER = {"rni": "std::nearbyint", "rzi": "std::trunc", "rmi": "std::floor", "rpi": "std::ceil"}
SPECIAL_REGISTERS = {
    "%laneid": "laneid",
    "WARP_SZ": "WARP",
    **{f"%{name}.{axis}": f"{name}.{axis}" for name in ("tid", "ntid", "ctaid", "nctaid") for axis in "xyz"},
}


def translate(instruction, site):
    """C++ statements, for the instruction with a number. An unknown name or modifier raises UnknownPtxError."""
    types = [word for word in instruction.modifiers if word in TYPES]
    options = set(instruction.modifiers) - TYPES
    name = "carry" if "cc" in options or instruction.name in ("addc", "subc", "madc") else instruction.name
    if name in ("mul", "mad") and options & {"wide", "hi"}:
        name = "long_product"
    handler = _HANDLERS.get(name, _arithmetic if name in EXPRESSIONS else None)
    if name in _ACCESSES:
        handler = partial(_ACCESSES[name], site=site)
    code = handler(instruction, types, options) if handler and types else None
    if code is None:
        raise UnknownPtxError(f"unknown instruction: {instruction}")
    return code


def identifier(name):
    """PTX allows % and $ in names."""
    return "ptx_" + re.sub(r"\W", "_", name)


def raw(operand):
    """An operand's bits. Those of a name in memory are its address."""
    if operand in SPECIAL_REGISTERS:
        return f"Bits({SPECIAL_REGISTERS[operand]})"
    if re.fullmatch(r"0[fFdD][0-9A-Fa-f]{8,16}", operand):
        return f"Bits(0x{operand[2:]}ull)"
    if re.fullmatch(r"-?(\d+|0x[0-9A-Fa-f]+)U?", operand):
        return f"Bits({operand.rstrip('U')}ull)"
    if not re.fullmatch(r"[%$\w]+", operand):
        raise UnknownPtxError(f"unknown operand: {operand}")
    return f"Bits({identifier(operand)})"


def _read(operand, type_name, options):
    value = f"as<{type_name}>({raw(operand)})"
    return f"flushed({value})" if "ftz" in options else value


def _write(operand, value, type_name, options):
    value = f"{type_name}({value})"
    return f"{identifier(operand)} = bits({f'flushed({value})' if 'ftz' in options else value});"


def _with_sources(instruction, type_name, options, statement):
    sources = zip("abcd", instruction.operands[1:], strict=False)
    return (
        "".join(f"const auto {name} = {_read(operand, type_name, options)}; " for name, operand in sources) + statement
    )


def _arithmetic(instruction, types, options):
    expression, harmless = EXPRESSIONS[instruction.name]
    if options - {"ftz"} == {"rm"} and instruction.name == "fma" and types == ["f32"]:
        expression, harmless = "fma_rounded_down(a, b, c)", options
    if options <= harmless:
        result = _write(instruction.operands[0], expression, types[0], options)
        return _with_sources(instruction, types[0], options, result)


def _long_product(instruction, types, options):
    target, *sources = instruction.operands
    kind, width = types[0][0], int(types[0][1:])
    product = " * ".join(f"Wide({_read(operand, types[0], options)})" for operand in sources[:2])
    addend = f" + {raw(sources[2])}" if instruction.name == "mad" else ""
    if options == {"wide"}:
        return _write(target, f"{product}{addend}", f"{kind}{2 * width}", options)
    if options == {"hi"}:
        return _write(target, f"({product} >> {width}){addend}", types[0], options)


def _carry(instruction, types, options):
    """The pieces of arithmetic on numbers wider than a register."""
    half = "high_half" if "hi" in options else "u32"
    sums = {"add": "Bits(a) + b", "sub": "Bits(a) - b", "mad": f"Bits({half}(Bits(a) * b)) + c"}
    name = instruction.name[:3]
    if types == ["u32"] and name in sums and options <= {"cc", "lo", "hi"}:
        carried = f"{'-' if name == 'sub' else '+'} carry" if instruction.name.endswith("c") else ""
        code = f"const Bits sum = {sums[name]} {carried}; {_write(instruction.operands[0], 'sum', 'u32', options)}"
        return _with_sources(instruction, "u32", options, code + (" carry = sum >> 32 & 1;" if "cc" in options else ""))


def _compare(instruction, types, options):
    test, *others = sorted(options - {"ftz"})
    if test in ("nan", "num"):
        expression = f"{'!' * (test == 'num')}is_unordered(a, b)"
    elif test in COMPARISONS:
        expression = f"!is_unordered(a, b) && a {COMPARISONS[test]} b"
    elif test.endswith("u") and test[:-1] in COMPARISONS:
        expression = f"is_unordered(a, b) || a {COMPARISONS[test[:-1]]} b"
    else:
        return None
    if not others and re.fullmatch(r"%?\w+", instruction.operands[0]):
        return _with_sources(instruction, types[0], options, _write(instruction.operands[0], expression, "pred", set()))


def _select(instruction, types, options):
    target, chosen, otherwise, condition = instruction.operands
    if not options:
        return _write(target, f"as<{types[0]}>({raw(condition)} ? {raw(chosen)} : {raw(otherwise)})", types[0], options)


def _convert(instruction, types, options):
    (target, source), (to_type, from_type) = instruction.operands, types
    value = _read(source, from_type, options)
    for rounding in options & set(TO_INTEGER):
        value = f"{TO_INTEGER[rounding]}({value})"
    if from_type[0] == "f" and to_type[0] != "f":
        value = f"saturated<{to_type}>({value})"
    if "sat" in options and to_type[0] == "f":
        value = f"lesser(greater({value}, {to_type}(0)), {to_type}(1))"
        options = options - {"sat"}
    if options <= ROUNDED | set(TO_INTEGER):
        return _write(target, value, to_type, options)


def _move(instruction, types, options):
    """With several registers in braces, it splits or joins equal parts, the lowest first."""
    targets, sources = map(items, instruction.operands)
    if options:
        return None
    if len(targets) == len(sources) == 1:
        return _write(targets[0], _read(sources[0], types[0], options), types[0], options)
    width = int(types[0][1:]) // max(len(targets), len(sources))
    if len(targets) == 1:
        parts = (f"Bits(u{width}({raw(source)})) << {place * width}" for place, source in enumerate(sources))
        return f"{identifier(targets[0])} = {' | '.join(parts)};"
    parts = (
        f"{identifier(target)} = u{width}(whole >> {place * width});"
        for place, target in enumerate(targets)
        if target != "_"
    )
    return f"const Bits whole = {raw(sources[0])}; {' '.join(parts)}"


def _funnel_shift(instruction, types, options):
    shifted = {"l": "high_half(both << count)", "r": "both >> count"}
    counts = {"wrap": "c % 32", "clamp": "lesser(c, 32u)"}
    direction, mode = instruction.modifiers[:2]
    result = _write(instruction.operands[0], shifted[direction], "u32", set())
    code = f"const Bits both = Bits(b) << 32 | a, count = {counts[mode]}; {result}"
    return _with_sources(instruction, "u32", set(), code)


def _shuffle(instruction, types, options):
    """What follows the wait for the other lanes."""
    targets, _, operand, packed, _ = instruction.operands
    value, _, is_in_range = targets.partition("|")
    code = f"const int lane = source(Shuffle::{instruction.modifiers[1].upper()}, {raw(operand)}, {raw(packed)});"
    code += f" {identifier(value)} = lane < 0 ? offered : offers[lane];"
    return code + (f" {identifier(is_in_range)} = lane >= 0;" if is_in_range else "")


def _reduce_across_warp(instruction, types, options):
    expression, _ = EXPRESSIONS[instruction.modifiers[1]]
    combined = f"reduced<{types[0]}>([](auto a, auto b) {{ return {expression}; }})"
    return _write(instruction.operands[0], combined, types[0], set())


def _convert_address(instruction, types, options):
    """Global and local addresses are the host's own, so only those of shared memory change."""
    target, source = instruction.operands
    if options - {"to"} in ({"global"}, {"local"}, {"const"}):
        return f"{identifier(target)} = {raw(source)};"
    if options - {"to"} == {"shared"}:
        return f"{identifier(target)} = {raw(source)} {'-' if 'to' in options else '+'} SHARED_WINDOW;"


def _access(instruction, types, options, site):
    is_load = instruction.name == "ld"
    values, address = instruction.operands if is_load else instruction.operands[::-1]
    base, _, offset = address.strip("[]").partition("+")
    values, space = items(values), ".".join(options - {"nc", "volatile", "v2", "v4"})
    access = f"{raw(base)} + ({offset or 0}), {len(values)} * sizeof({types[0]})"
    checks = {
        "": f"in_generic(*this, {access}, {site})",
        "global": f"in_global(*this, {access}, {site})",
        "const": f"in_global(*this, {access}, {site})",
        "shared": f"in_shared(*this, {access})",
        "local": f"in_local(*this, {access})",
        "param": f"in_parameter(extent({'*this' if base.startswith('%') else identifier(base)}), {access})",
    }
    if space not in checks:
        return None
    code = f"auto* cells = static_cast<{types[0]}*>({checks[space]});"
    for place, value in enumerate(values):
        if not is_load:
            code += f" cells[{place}] = {_read(value, types[0], options)};"
        elif value != "_":
            code += f" {identifier(value)} = bits(cells[{place}]);"
    return code


def _atomic_sum(instruction, types, options, site):
    """Lanes run one at a time, so every instruction is atomic."""
    target, address, addend = instruction.operands
    if options == {"global", "add"}:
        load = _access(replace(instruction, name="ld", operands=["before", address]), types, {"global"}, site)
        before = identifier("before")
        return f"Bits {before}; {load} *cells += {_read(addend, types[0], options)}; {identifier(target)} = {before};"


_ACCESSES = {"ld": _access, "st": _access, "atom": _atomic_sum}
_HANDLERS = {
    "long_product": _long_product,
    "carry": _carry,
    "setp": _compare,
    "selp": _select,
    "cvt": _convert,
    "mov": _move,
    "cvta": _convert_address,
    "shf": _funnel_shift,
    "shfl": _shuffle,
    "redux": _reduce_across_warp,
}
