"""Where and how a kernel runs: the back ends, the choice between them, threads and compiling."""
