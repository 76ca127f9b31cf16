"""Problems on public data, each beside the tool of its field. docs/benchmarks.md lists the files."""
