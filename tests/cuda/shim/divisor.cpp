// Lets the tests divide numbers that no emulated launch is large enough to reach.
#include "indices.cuh"

extern "C" int shim_quotient(int number, int divisor) { return pdegcnn::cuda::Divisor(divisor).quotient(number); }
extern "C" int shim_wrap(int number, int divisor) { return pdegcnn::cuda::Divisor(divisor).wrap(number); }
