// Matrix products, where nearly all of the time goes, and how they enter a tape.
#pragma once
#include <algorithm>
#include <memory>

#include "matrix.h"

#define UNROLLED(index, count) _Pragma("GCC unroll 4") for (int index = 0; index < count; ++index)

// The sums of one tile of a product stay in registers. A tile that would pass the edge repeats the last row
// or column.
template <int HIGH, int WIDE, class A, class B, class Add>
__attribute__((noinline)) Matrix<B> tiled(const View<A>& a, const View<B>& b, Add add) {
    Matrix<B> result(a.rows, b.columns);
    const std::ptrdiff_t a_step = a.column_step, b_step = b.row_step;
    const int rows = a.rows, columns = b.columns, inner = a.columns;
    for (int i = 0; i < rows; i += HIGH)
        for (int j = 0; j < columns; j += WIDE) {
            const A* row[HIGH];
            const B* column[WIDE];
            B sums[HIGH][WIDE];
            UNROLLED (m, HIGH) row[m] = a.data + std::min(i + m, rows - 1) * a.row_step;
            UNROLLED (n, WIDE) column[n] = b.data + std::min(j + n, columns - 1) * b.column_step;
            UNROLLED (m, HIGH)
                UNROLLED (n, WIDE) sums[m][n] = B{};
            for (int k = 0; k < inner; ++k) {
                B y[WIDE];
                UNROLLED (n, WIDE) y[n] = column[n][k * b_step];
                UNROLLED (m, HIGH) {
                    const A x = row[m][k * a_step];
                    UNROLLED (n, WIDE) add(sums[m][n], x, y[n]);
                }
            }
            B* corner = result.data + std::ptrdiff_t(i) * columns + j;
            UNROLLED (m, HIGH)
                UNROLLED (n, WIDE)
                    if (i + m < rows && j + n < columns) corner[m * columns + n] = sums[m][n];
        }
    return result;
}

template <bool CONJUGATE_A, bool CONJUGATE_B>
struct AddProduct {
    void operator()(Complex<Real>& sum, const Complex<Real>& x, const Complex<Real>& y) const {
        sum.re += x.re * y.re;
        if (CONJUGATE_A) sum.im -= x.im * y.re;
        else sum.im += x.im * y.re;
        if (CONJUGATE_A == CONJUGATE_B) sum.re -= x.im * y.im;
        else sum.re += x.im * y.im;
        if (CONJUGATE_B) sum.im -= x.re * y.im;
        else sum.im += x.re * y.im;
    }
};

template <int HIGH, int WIDE>
Complexes<Real> complex_product(const View<Complex<Real>>& a, const View<Complex<Real>>& b) {
    if (a.conjugated && b.conjugated) return tiled<HIGH, WIDE>(a, b, AddProduct<true, true>());
    if (a.conjugated) return tiled<HIGH, WIDE>(a, b, AddProduct<true, false>());
    if (b.conjugated) return tiled<HIGH, WIDE>(a, b, AddProduct<false, true>());
    return tiled<HIGH, WIDE>(a, b, AddProduct<false, false>());
}

constexpr int TILE = LANES == 16 ? 4 : 2;  // AVX-512 has twice the registers

__attribute__((noinline)) inline Complexes<Real> operator*(const View<Complex<Real>>& a,
                                                           const View<Complex<Real>>& b) {
    if (a.rows == 1) return complex_product<1, 2>(a, b);
    return b.columns == 1 ? complex_product<2, 1>(a, b) : complex_product<TILE, 2>(a, b);
}

// A real matrix times one of any kind.
template <class E>
Matrix<E> by_real(const View<Real>& a, const View<E>& b) {
    constexpr int WIDE = IS_COMPLEX<E> ? 2 : 4;
    auto add = [](E& sum, Real x, const E& y) { sum += y * x; };
    return a.rows == 1 ? tiled<1, WIDE>(a, b, add) : tiled<TILE, WIDE>(a, b, add);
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
    return recorded(x->values * y->values, x->tape ? x->tape : y->tape,
                    [x, y](const View<Plain<A>>& gradient) {
                        if (x->tape) x->receive(gradient * y->values.H());
                        if (y->tape) y->receive(x->values.H() * gradient);
                    });
}

// A linear map of constant coefficients, given with its adjoint.
template <class T, class Map, class Adjoint>
Complexes<T> linear(const Complexes<T>& input, Map map, Adjoint adjoint) {
    if constexpr (RECORDS<T>) {
        auto x = std::make_shared<Operand<Complex<T>>>(input);
        auto pull_back = [x, adjoint](const View<Complex<Real>>& gradient) {
            x->receive(adjoint(copied(gradient)));
        };
        return recorded(map(x->values), x->tape, pull_back);
    } else {
        return map(input);
    }
}
