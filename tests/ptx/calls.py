"""Python functions that C can call. A parameter is an ``int``, unless it is annotated with another C type."""

import ctypes
import inspect

Address = Long = ctypes.c_int64
FAILED = 1  # some error, in every one of CUDA's libraries

faults = []
"""What the mocks raised, which cannot pass through C. The caller gets an error code."""
_kept = []


def callable_from_c(function):
    """It returns what the function does, or 0."""
    parameters = inspect.signature(function).parameters.values()
    types = [
        ctypes.c_int if parameter.annotation is parameter.empty else parameter.annotation
        for parameter in parameters
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD
    ]

    def guarded(*arguments):
        try:
            return function(*arguments) or 0
        except Exception as error:
            faults.append(error)
            return FAILED

    _kept.append(ctypes.CFUNCTYPE(Long, *types)(guarded))
    return _kept[-1]


def refusal(name):
    """For a call that has no mock, and would otherwise crash on our handles."""

    def refuse():
        raise NotImplementedError(f"{name} is not mocked")

    return refuse


def give(address, value, c_type=ctypes.c_int64):
    """Set a result in the host's memory."""
    c_type.from_address(address).value = value
