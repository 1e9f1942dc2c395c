"""Benchmarks. Each file here with a `run(bench)` function is one."""
