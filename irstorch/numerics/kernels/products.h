// Matrix products, where nearly all of the time goes, and how they enter a tape.
#pragma once
#include <algorithm>
#include <memory>

#include "matrix.h"

// Two rows by two columns stay in registers. An odd last row or column is computed twice.
template <bool CONJUGATE_B>
Complexes<Real> tiled(const View<Complex<Real>>& a, const View<Complex<Real>>& b) {
    Complexes<Real> result(a.rows, b.columns);
    const float sign = a.conjugated ? -1 : 1;
    for (int i = 0; i < a.rows; i += 2)
        for (int j = 0; j < b.columns; j += 2) {
            const int rows[] = {i, std::min(i + 1, a.rows - 1)}, columns[] = {j, std::min(j + 1, b.columns - 1)};
            Real re[4] = {}, im[4] = {};
            for (int k = 0; k < a.columns; ++k)
#pragma GCC unroll 4
                for (int n = 0; n < 4; ++n) {
                    const Complex<Real>&x = a.stored(rows[n / 2], k), &y = b.stored(k, columns[n % 2]);
                    re[n] += x.re * y.re, im[n] += x.im * y.re;
                    if constexpr (CONJUGATE_B) re[n] += x.im * y.im, im[n] -= x.re * y.im;
                    else re[n] -= x.im * y.im, im[n] += x.re * y.im;
                }
#pragma GCC unroll 4
            for (int n = 0; n < 4; ++n) result(rows[n / 2], columns[n % 2]) = {re[n], im[n] * sign};
        }
    return result;
}

__attribute__((noinline)) inline Complexes<Real> operator*(const View<Complex<Real>>& a, const View<Complex<Real>>& b) {
    return a.conjugated == b.conjugated ? tiled<false>(a, b) : tiled<true>(a, b);
}

// A real matrix times one of any kind, in tiles as large as the registers allow.
template <class E>
__attribute__((noinline)) Matrix<E> by_real(const View<Real>& a, const View<E>& b) {
    constexpr int HIGH = LANES == 16 ? 4 : 2, WIDE = IS_COMPLEX<E> ? 2 : 4;
    Matrix<E> result(a.rows, b.columns);
    for (int i = 0; i < a.rows; i += HIGH)
        for (int j = 0; j < b.columns; j += WIDE) {
            auto row = [&](int n) { return std::min(i + n / WIDE, a.rows - 1); };
            auto column = [&](int n) { return std::min(j + n % WIDE, b.columns - 1); };
            E sums[HIGH * WIDE];
#pragma GCC unroll 16
            for (int n = 0; n < HIGH * WIDE; ++n) sums[n] = E{};
            for (int k = 0; k < a.columns; ++k)
#pragma GCC unroll 16
                for (int n = 0; n < HIGH * WIDE; ++n) sums[n] += b.stored(k, column(n)) * a.stored(row(n), k);
#pragma GCC unroll 16
            for (int n = 0; n < HIGH * WIDE; ++n) result(row(n), column(n)) = sums[n];
        }
    return result;
}

inline Matrix<Real> operator*(const View<Real>& a, const View<Real>& b) { return by_real(a, b); }

template <class E>
using Plain = decltype(value(std::declval<E>()));
template <class E>
constexpr bool IS_PLAIN = std::is_same_v<E, Plain<E>>;

// What a block of a tape keeps of an operand: its values, and the entries to which their gradient goes.
template <class E>
struct Operand {
    Matrix<Plain<E>> values;
    std::vector<int> entries;
    Tape* tape = nullptr;
    bool conjugated;

    explicit Operand(const View<E>& a) : values(::values(a)), conjugated(a.conjugated) {
        if constexpr (!IS_PLAIN<E>) {
            entries.reserve(2 * values.size());
            for (int i = 0; i < a.rows; ++i)
                for (int j = 0; j < a.columns; ++j)
                    if constexpr (IS_COMPLEX<E>) note(a.stored(i, j).re), note(a.stored(i, j).im);
                    else note(a.stored(i, j));
        }
    }

    void note(const Var& x) { entries.push_back(x.entry), tape = tape ? tape : x.tape; }

    void receive(const Matrix<Plain<E>>& gradient) const {
        const Real* parts = reinterpret_cast<const Real*>(gradient.data);
        for (std::size_t n = 0; n < entries.size(); ++n)
            tape->adjoint(entries[n]) += IS_COMPLEX<E> && conjugated && n % 2 ? -parts[n] : parts[n];
    }
};

// Put a result on the tape. `pull_back` is later given the gradient in it.
template <class E, class PullBack>
auto recorded(const Matrix<E>& result, Tape* tape, PullBack pull_back) {
    if (tape)
        tape->begin_block([=, rows = result.rows, columns = result.columns](int first) {
            pull_back(View<E>{reinterpret_cast<E*>(&tape->adjoint(first)), rows, columns, columns, 1});
        });
    auto lift = [&](Real x) { return tape ? leaf(x, *tape) : Var(x); };
    return each(result, [&](const E& x) {
        if constexpr (IS_COMPLEX<E>) return Complex<Var>{lift(x.re), lift(x.im)};
        else return lift(x);
    });
}

template <class A, class B, class = std::enable_if_t<!IS_PLAIN<A> || !IS_PLAIN<B>>>
__attribute__((noinline)) auto operator*(const View<A>& a, const View<B>& b) {
    auto x = std::make_shared<Operand<A>>(a);
    auto y = std::make_shared<Operand<B>>(b);
    return recorded(x->values * y->values, x->tape ? x->tape : y->tape, [x, y](const View<Plain<A>>& gradient) {
        if (x->tape) x->receive(gradient * y->values.H());
        if (y->tape) y->receive(x->values.H() * gradient);
    });
}

// A linear map of constant coefficients, given with its adjoint.
template <class T, class Map, class Adjoint>
Complexes<T> linear(const Complexes<T>& input, Map map, Adjoint adjoint) {
    if constexpr (RECORDS<T>) {
        auto x = std::make_shared<Operand<Complex<T>>>(input);
        auto pull_back = [x, adjoint](const View<Complex<Real>>& gradient) { x->receive(adjoint(copied(gradient))); };
        return recorded(map(x->values), x->tape, pull_back);
    } else {
        return map(input);
    }
}
