"""The benchmark. `__main__` runs the files of `parts`; the rest serves them, and the tests."""
