// A Real holds one number of each of several channels, so scalar-looking code serves them all at once.
// Lanes never mix, which is why a result depends on neither the batch nor the threads.
#pragma once
#include <cstdint>
#include <cstring>
#include <limits>
#include <utility>
#if defined(__SSE2__)
#include <immintrin.h>
#endif

#if defined(__AVX512F__)
constexpr int LANES = 16;
#elif defined(__AVX2__)
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif

using Real = float __attribute__((vector_size(4 * LANES)));
using Mask = std::int32_t __attribute__((vector_size(4 * LANES)));
using Bits = std::uint32_t __attribute__((vector_size(4 * LANES)));

constexpr float PI = 3.14159265358979f, LN2 = 0.693147180559945f;
constexpr float INFINITE = std::numeric_limits<float>::infinity();

inline Real splat(float x) { return x - Real{}; }
inline Real value(Real x) { return x; }
inline Real where(Mask mask, Real yes, Real no) { return mask ? yes : no; }
inline Real abs(Real x) { return Real(Bits(x) & 0x7fffffffu); }

inline bool any(Mask mask) {
    int found = 0;
    for (int lane = 0; lane < LANES; ++lane) found |= mask[lane];
    return found;
}

inline Real sqrt(Real x) {
#if defined(__AVX512F__)
    return _mm512_maskz_sqrt_ps(0xffff, x);
#elif defined(__AVX2__)
    return _mm256_sqrt_ps(x);
#elif defined(__SSE2__)
    return _mm_sqrt_ps(x);
#else
    for (int lane = 0; lane < LANES; ++lane) x[lane] = __builtin_sqrtf(x[lane]);
    return x;
#endif
}

// The first `count` floats, and zeros. It reads no others.
inline Real load_first(const float* source, int count) {
#if defined(__AVX512F__)
    return _mm512_maskz_loadu_ps(__mmask16((1 << count) - 1), source);
#else
    Real result{};
    for (int lane = 0; lane < count; ++lane) result[lane] = source[lane];
    return result;
#endif
}

// Write a whole cache line without reading it first, if x is one. finish_streaming() must follow.
inline bool stream([[maybe_unused]] float* target, [[maybe_unused]] Real x) {
#if defined(__AVX512F__)
    if (reinterpret_cast<std::uintptr_t>(target) % sizeof(Real)) return false;
    _mm512_stream_ps(target, x);
    return true;
#else
    return false;
#endif
}

inline void finish_streaming() {
#if defined(__AVX512F__)
    _mm_sfence();
#endif
}

// Adding this leaves the nearest whole number in the low bits.
constexpr float ROUNDER = 12582912.0f;
inline Real nearest(Real x) { return (x + ROUNDER) - ROUNDER; }

// c0 + x (c1 + x (...)). The series below are Taylor's, on ranges where they reach single precision.
template <class... Rest>
inline Real series(Real x, float first, Rest... rest) {
    if constexpr (sizeof...(rest) == 0) return splat(first);
    else return first + x * series(x, rest...);
}

inline void sincos(Real x, Real& sine, Real& cosine) {
    Real shifted = x * (2 / PI) + ROUNDER, quarters = shifted - ROUNDER;
    // Pi / 2 in three parts, so that the first two products are exact.
    Real r = x - quarters * 1.5703125f - quarters * 4.837512969970703e-4f - quarters * 7.54978995e-8f;
    r = where(abs(r) > 1, r * 0, r);  // past 1e7, a float no longer tells a phase
    Real r2 = r * r;
    Real s = r + r * r2 * series(r2, -1 / 6.f, 1 / 120.f, -1 / 5040.f, 1 / 362880.f);
    Real c = series(r2, 1.f, -1 / 2.f, 1 / 24.f, -1 / 720.f, 1 / 40320.f, -1 / 3628800.f);
    Bits quadrant = Bits(shifted);
    Mask odd = (quadrant & 1) != 0;
    sine = Real(Bits(where(odd, c, s)) ^ ((quadrant & 2) << 30));
    cosine = Real(Bits(where(odd, s, c)) ^ (((quadrant + 1) & 2) << 30));
}

// Zero at the origin.
inline Real atan2(Real y, Real x) {
    Mask steep = abs(y) > abs(x);
    Real low = where(steep, abs(x), abs(y)), high = where(steep, abs(y), abs(x));
    Mask far = low > 0.41421356f * high;
    Real t = where(far, low - high, low) / where(far, low + high, where(high == 0, splat(1), high));
    Real t2 = t * t;
    Real a = t + t * t2 * series(t2, -1 / 3.f, 1 / 5.f, -1 / 7.f, 1 / 9.f, -1 / 11.f, 1 / 13.f, -1 / 15.f);
    a = where(far, a + PI / 4, a);
    a = where(steep, PI / 2 - a, a);
    return Real(Bits(where(x < 0, PI - a, a)) ^ (Bits(y) & 0x80000000u));
}

// NaN unless x is positive and finite.
inline Real log(Real x) {
    Mask exponent = Mask(Bits(x) - 0x3f3504f3u) >> 23;  // leaves a factor from 0.707 to 1.414
    Real factor = Real(Bits(x) - (Bits(exponent) << 23)), s = (factor - 1) / (factor + 1);
    Real result = 2 * s * series(s * s, 1.f, 1 / 3.f, 1 / 5.f, 1 / 7.f, 1 / 9.f);
    result += __builtin_convertvector(exponent, Real) * LN2;
    return where((x > 0) & (x < INFINITE), result, splat(std::numeric_limits<float>::quiet_NaN()));
}

inline Real exp(Real x) {
    x = where(x < -87, splat(-87), where(x > 88, splat(88), x));
    Real shifted = x * (1 / LN2) + ROUNDER, twos = shifted - ROUNDER;
    Real r = x - twos * 0.693359375f + twos * 2.12194440e-4f;
    Real factor = series(r, 1.f, 1.f, 1 / 2.f, 1 / 6.f, 1 / 24.f, 1 / 120.f, 1 / 720.f, 1 / 5040.f);
    return factor * Real((Bits(shifted) + 127) << 23);
}

// One half of a and the same half of b, interleaved.
template <int HALF, int... I>
inline Real zip(Real a, Real b, std::integer_sequence<int, I...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, (I % 2 * LANES + HALF * LANES / 2 + I / 2)...);
#else
    return __builtin_shuffle(a, b, Mask{(I % 2 * LANES + HALF * LANES / 2 + I / 2)...});
#endif
}

// Turns runs of numbers of one channel each into one number of all channels each, and back.
inline void transpose(Real (&square)[LANES]) {
#if defined(__AVX2__) && !defined(__AVX512F__)  // which is slow to move numbers between halves of a vector
    Real pairs[8], fours[8];
#pragma GCC unroll 4
    for (int i = 0; i < 8; i += 2)
        pairs[i] = _mm256_unpacklo_ps(square[i], square[i + 1]),
        pairs[i + 1] = _mm256_unpackhi_ps(square[i], square[i + 1]);
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) {
        const int from = i / 2 * 4 + i % 2;
        fours[2 * i] = _mm256_shuffle_ps(pairs[from], pairs[from + 2], 0x44);
        fours[2 * i + 1] = _mm256_shuffle_ps(pairs[from], pairs[from + 2], 0xee);
    }
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) {
        square[i] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x20);
        square[i + 4] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x31);
    }
#else
    constexpr auto order = std::make_integer_sequence<int, LANES>();
#pragma GCC unroll 4
    for (int width = 1; width < LANES; width *= 2) {
        Real next[LANES];
#pragma GCC unroll 8
        for (int i = 0; i < LANES / 2; ++i) {
            next[2 * i] = zip<0>(square[i], square[i + LANES / 2], order);
            next[2 * i + 1] = zip<1>(square[i], square[i + LANES / 2], order);
        }
#pragma GCC unroll 16
        for (int i = 0; i < LANES; ++i) square[i] = next[i];
    }
#endif
}
