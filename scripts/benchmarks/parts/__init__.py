"""Each file is a part of the benchmark, and yields its `figures`."""
