"""Small matrices, LAPACK calls, the fused kernel, random numbers and tolerances."""
