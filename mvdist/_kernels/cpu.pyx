"""Which instruction sets this machine can run. Always built for the baseline."""

cdef extern from *:
    """
    /* The builtin reads XCR0 too, so it is false where the OS does not save the wide registers. */
    #if defined(__x86_64__) && defined(__linux__)
    #define MVDIST_HAS(feature) __builtin_cpu_supports(feature)
    #else
    #define MVDIST_HAS(feature) 0
    #endif
    #define MVDIST_AVX2 (MVDIST_HAS("avx2") && MVDIST_HAS("fma"))
    #define MVDIST_AVX512 (MVDIST_AVX2 && MVDIST_HAS("avx512f") && MVDIST_HAS("avx512dq") \
                           && MVDIST_HAS("avx512vl") && MVDIST_HAS("avx512bw"))
    """
    bint MVDIST_AVX2
    bint MVDIST_AVX512


def supported():
    """The names of the usable instruction sets, slowest first."""
    return ["baseline"] + ["avx2"] * bool(MVDIST_AVX2) + ["avx512"] * bool(MVDIST_AVX512)
