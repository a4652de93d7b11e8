"""The jobs in other solvers. Each `prepare` compiles what it can and returns the run to be timed."""
