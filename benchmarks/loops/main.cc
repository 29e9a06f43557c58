// Google Benchmarks of the loops that run for each file. The other files here register them.
#include <benchmark/benchmark.h>

BENCHMARK_MAIN();
