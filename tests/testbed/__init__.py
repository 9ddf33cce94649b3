"""Network namespaces, the real daemons and simple clients, for the tests, the demo and the benchmarks."""
