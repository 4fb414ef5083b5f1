"""The process that parses files for `read_ahead`. It ends with its input, and so with its parent."""

import pickle
import sys
from contextlib import suppress

from gnss_tomo_gpu.io.formats.registry import parse_file
from gnss_tomo_gpu.io.read_ahead import attempt


def serve() -> None:
    """Answer each pickled job. An answer is pickled twice, so that the parent can put off unpacking it."""
    with suppress(EOFError):
        while True:
            answer = pickle.dumps(attempt(pickle.load(sys.stdin.buffer), parse_file), pickle.HIGHEST_PROTOCOL)
            pickle.dump(answer, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
            sys.stdout.buffer.flush()
