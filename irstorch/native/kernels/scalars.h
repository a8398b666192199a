// Complex numbers, and the element-wise functions of numerics/linalg.py, on Real or Var.
// Mirrors: numerics/linalg.py
#pragma once
#include <type_traits>

#include "tape.h"

template <class T>
struct Complex {
    T re, im;

    Complex() = default;
    Complex(const T& real, const T& imaginary = T{}) : re(real), im(imaginary) {}
    template <class U, class = std::enable_if_t<RECORDS<T> && !RECORDS<U>>>
    Complex(const Complex<U>& constant) : re(constant.re), im(constant.im) {}
};
template <class T>
Complex(T, T) -> Complex<T>;

template <class E>
constexpr bool IS_COMPLEX = false;
template <class T>
constexpr bool IS_COMPLEX<Complex<T>> = true;
template <class S>
using IfReal = std::enable_if_t<std::is_same_v<S, Real> || std::is_same_v<S, float> || RECORDS<S>>;

template <class A, class B>
inline auto operator+(const Complex<A>& a, const Complex<B>& b) {
    return Complex(a.re + b.re, a.im + b.im);
}

template <class A, class B>
inline auto operator-(const Complex<A>& a, const Complex<B>& b) {
    return Complex(a.re - b.re, a.im - b.im);
}

template <class A, class B>
inline auto operator*(const Complex<A>& a, const Complex<B>& b) {
    return Complex(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re);
}

template <class A, class S, class = IfReal<S>>
inline auto operator*(const Complex<A>& a, const S& factor) {
    return Complex(a.re * factor, a.im * factor);
}

template <class A, class B>
inline void operator+=(Complex<A>& a, const Complex<B>& b) {
    a = a + b;
}

template <class T>
inline T conj(const T& x) {
    if constexpr (IS_COMPLEX<T>) return {x.re, -x.im};
    else return x;
}

template <class T>
inline Complex<Real> value(const Complex<T>& z) {
    return {value(z.re), value(z.im)};
}

template <class T>
inline Complex<T> where(Mask mask, const Complex<T>& yes, const Complex<T>& no) {
    return {where(mask, yes.re, no.re), where(mask, yes.im, no.im)};
}

// Re(conj(a) b).
template <class A, class B>
inline auto inner(const Complex<A>& a, const Complex<B>& b) {
    return a.re * b.re + a.im * b.im;
}

inline Real abs2(const Complex<Real>& z) { return inner(z, z); }
inline Var abs2(const Complex<Var>& z) {
    return derived(abs2(value(z)), z.re, 2 * z.re.number, z.im, 2 * z.im.number);
}

// These two keep a NaN of their first argument.
template <class T>
inline T larger(const T& a, const T& b) {
    return where(value(a) < value(b), b, a);
}

template <class T>
inline T smaller(const T& a, const T& b) {
    return where(value(a) > value(b), b, a);
}

constexpr float NEGLIGIBLE = 1.746e-23f;  // the smallest normal float to the power 0.6

template <class T>
inline T root_or_zero(const T& x) {
    Mask dead = value(x) <= NEGLIGIBLE;
    return where(dead, T{}, sqrt(where(dead, T(splat(1)), x)));
}

template <class T>
inline T inverse_or_zero(const T& x, Real floor = splat(NEGLIGIBLE)) {
    Mask dead = value(x) <= floor;
    return where(dead, T{}, 1.f / where(dead, T(splat(1)), x));
}

template <class T>
inline T inverse_root_or_zero(const T& x, Real floor = splat(NEGLIGIBLE)) {
    Mask dead = value(x) <= floor;
    return where(dead, T{}, 1.f / sqrt(where(dead, T(splat(1)), x)));
}

template <class T>
inline T log1p(const T& x) {
    Real sum = 1 + value(x);
    return log(x + 1.f) + (value(x) - (sum - 1)) / sum;  // the second term is what the sum rounded away
}

template <class T>
inline Complex<T> cis(const T& phase) {
    Complex<T> result{};
    sincos(phase, result.im, result.re);
    return result;
}

template <class T>
inline T angle(const Complex<T>& z) {
    return atan2(z.im, z.re);
}

template <class T>
inline Complex<T> unit(const Complex<T>& z) {
    return z * (1.f / sqrt(abs2(z) + 1e-16f));
}

// Zero bits mean no grid. A derivative passes straight through.
template <class T>
inline T quantize(const T& phase, int bits) {
    if (!bits) return phase;
    float step = 2 * PI / float(1 << bits);
    return (phase - value(phase)) + nearest(value(phase) / step) * step;
}
