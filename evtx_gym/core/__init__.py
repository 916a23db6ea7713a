"""The dynamics and the random draws, as *kernels*: functions that numba compiles."""
