// The factorisations of numerics/linalg.py. That file forms Gram matrices in double precision. These work on
// the matrices themselves, for which single precision is enough.
// Mirrors: numerics/linalg.py numerics/tracing.py numerics/dtypes.py
#pragma once
#include "products.h"

template <class T>
struct Whitened {
    Complexes<T> basis, white;  // basis = beams * white
};

// Gram-Schmidt on the beams stacked over a small identity, which is the ridge of linalg.whitener.
template <class T>
Whitened<T> whiten(const Complexes<T>& beams, float ridge = 1e-6f) {
    Complexes<T> q = beams, w = identity<T>(beams.columns, beams.columns);
    for (int j = 0; j < q.columns; ++j) {
        T scale = 1.f / sqrt(energy(q.T().row(j)) + energy(w.T().row(j)) * ridge);
        for (Complexes<T>* part : {&q, &w})
            for (int i = 0; i < part->rows; ++i) (*part)(i, j) = (*part)(i, j) * scale;
        int left = q.columns - j - 1;
        if (!left) break;
        auto overlaps = q.H().row(j) * q.T().some_rows(j + 1, left).T();
        overlaps += scaled(w.H().row(j) * w.T().some_rows(j + 1, left).T(), ridge);
        for (Complexes<T>* part : {&q, &w})
            for (int i = 0; i < part->rows; ++i)
                for (int n = 0; n < left; ++n)
                    (*part)(i, j + 1 + n) = (*part)(i, j + 1 + n) - (*part)(i, j) * overlaps[n];
    }
    return {std::move(q), std::move(w)};
}

// Orthonormalise columns in order; one that adds less than `tolerance` becomes zero.
template <class T>
Complexes<T> column_basis(const Complexes<T>& matrix, float tolerance) {
    Complexes<T> rows = copied(matrix.T());
    for (int j = 0; j < rows.rows; ++j) {
        Complexes<T> row = copied(rows.row(j));
        for (int pass = 0; j && pass < 2; ++pass)
            row = row - (row * rows.some_rows(0, j).H()) * rows.some_rows(0, j);
        T scale = inverse_root_or_zero(energy(row), splat(tolerance * tolerance));
        for (int i = 0; i < row.columns; ++i) rows(j, i) = row[i] * scale;
    }
    return copied(rows.T());
}

// A square R with R^H R = matrix^H matrix.
template <class T>
Complexes<T> triangular(const View<Complex<T>>& matrix) {
    Complexes<T> rows = copied(matrix.T()), root = zeros<Complex<T>>(matrix.columns, matrix.columns);
    for (int j = 0; j < rows.rows; ++j) {
        auto overlaps = rows.some_rows(j, rows.rows - j) * rows.row(j).H();
        T scale = inverse_root_or_zero(overlaps[0].re, splat(1e-36f));
        for (int n = 0; n < overlaps.rows; ++n) {
            root(j, j + n) = overlaps[n] * scale;
            Complex<T> share = root(j, j + n) * scale;
            for (int i = 0; n && i < rows.columns; ++i) rows(j + n, i) = rows(j + n, i) - rows(j, i) * share;
        }
    }
    return root;
}

// The upper-triangular W with W W^H = inverse(positive).
template <class T>
Complexes<T> inverse_root(Complexes<T> positive) {
    Complexes<T> w = identity<T>(positive.rows, positive.rows);
    for (int j = 0; j < w.rows; ++j) {
        T scale = 1.f / sqrt(positive(j, j).re);
        for (int i = 0; i <= j; ++i) w(i, j) = w(i, j) * scale;
        for (int n = j + 1; n < w.rows; ++n) {
            positive(j, n) = positive(j, n) * scale;
            for (int i = 0; i <= j; ++i) w(i, n) = w(i, n) - w(i, j) * positive(j, n);
            for (int i = j + 1; i <= n; ++i)
                positive(i, n) = positive(i, n) - conj(positive(j, i)) * positive(j, n);
        }
    }
    return w;
}

// One of Hestenes's rotations, which makes two rows orthogonal in their first `length` entries. A lane in
// which they are so already stays exactly as it is, however long the other lanes take.
inline bool rotate(Complexes<Real>& m, int p, int q, int length) {
    Complex<Real>*x = &m(p, 0), *y = &m(q, 0), overlap{};
    Real a{}, b{};
    for (int j = 0; j < length; ++j) a += abs2(x[j]), b += abs2(y[j]), overlap += x[j] * conj(y[j]);
    Real size = abs2(overlap), gap = (b - a) * 0.5f;
    Mask needed = (size > 1e-13f * a * b) & (a > 1e-16f) & (b > 1e-16f);
    if (!any(needed)) return false;
    Real tangent =
        where(needed, where(gap < 0, splat(-1), splat(1)) / (abs(gap) + sqrt(gap * gap + size)), Real{});
    Real c = 1 / sqrt(1 + tangent * size * tangent);
    Complex<Real> s = overlap * (tangent * c);
    for (int j = 0, end = m.columns; j < end; ++j) {
        Complex<Real> u = x[j], v = y[j];
        x[j] = {c * u.re - s.re * v.re + s.im * v.im, c * u.im - s.re * v.im - s.im * v.re};
        y[j] = {c * v.re + s.re * u.re + s.im * u.im, c * v.im + s.re * u.im - s.im * u.re};
    }
    return true;
}

// Mix the rows until their first `length` entries are orthogonal, and put the `count` strongest first, in
// order. Returns their squared norms, which are the squared singular values. The entries are left scaled.
inline Matrix<Real> orthogonalise_rows(Complexes<Real>& m, int length, int count) {
    Real top{};
    for (int i = 0; i < m.rows; ++i)
        for (int j = 0; j < length; ++j) top = larger(top, abs(m(i, j).re) + abs(m(i, j).im));
    Real scale = inverse_or_zero(top, splat(1e-36f));
    for (int i = 0; i < m.rows; ++i)
        for (int j = 0; j < length; ++j) m(i, j) = m(i, j) * scale;
    bool moving = true;
    for (int sweep = 0; moving && sweep < 30; ++sweep) {
        moving = false;
        for (int p = 0; p < m.rows; ++p)
            for (int q = p + 1; q < m.rows; ++q) moving |= rotate(m, p, q, length);
    }
    auto sizes = tabulate(1, m.rows,
                          [&](int, int i) { return energy(m.row(i).T().some_rows(0, length)) * top * top; });
    for (int p = 0; p < std::min(count, m.rows); ++p)
        for (int q = p + 1; q < m.rows; ++q) {
            Mask swap = (sizes[q] > sizes[p]) | (sizes[q] != sizes[q]);  // a NaN comes to the front
            if (!any(swap)) continue;
            auto exchange = [&](auto& a, auto& b) {
                auto first = where(swap, b, a);
                b = where(swap, a, b), a = first;
            };
            exchange(sizes[p], sizes[q]);
            for (int j = 0; j < m.columns; ++j) exchange(m(p, j), m(q, j));
        }
    return sizes;
}

template <class T>
struct Modes {
    Complexes<T> left;  // orthonormal at any rank
    Matrix<T> gains;    // squared singular values, descending
};

// Derivatives follow linalg.leading_eigen: first-order perturbation, without the terms between equal values.
template <class T>
Modes<T> leading_modes(const Complexes<T>& matrix, int count) {
    const int size = matrix.rows, length = matrix.columns;
    auto both = tabulate(size, length + size, [&](int i, int j) {
        return j < length ? value(matrix(i, j)) : Complex<Real>(splat(j - length == i));
    });
    Matrix<Real> gains = orthogonalise_rows(both, length, count);
    View<Complex<Real>> all = both.H().some_rows(length, size);
    Modes<T> modes{tabulate(size, count, [&](int i, int j) { return Complex<T>(all(i, j)); }),
                   tabulate(1, count, [&](int, int j) { return T(gains[j]); })};
    if constexpr (RECORDS<T>) {
        auto fixed = values(matrix);
        auto half = (all.H() * (matrix - fixed)) * (all.H() * fixed).H();
        Real unit = inverse_or_zero(gains[0], splat(1e-36f));
        modes.left += all * tabulate(size, count, [&](int i, int j) {
                          Real gap = (gains[j] - gains[i]) * unit,
                               blur = 1e-6f * (gains[j] + gains[i]) * unit + 1e-13f;
                          return (half(i, j) + conj(half(j, i))) * (unit * gap / (gap * gap + blur * blur));
                      });
        for (int j = 0; j < count; ++j) modes.gains[j] += half(j, j).re * 2.f;
    }
    return modes;
}

// log det(I + X^H X), by Gram-Schmidt on X stacked over I.
template <class T>
T log_det_plus_identity(const Complexes<T>& x) {
    auto rest = tabulate(x.columns, x.rows + x.columns,
                         [&](int j, int i) { return i < x.rows ? x(i, j) : Complex<T>{}; });
    T nats{};
    for (int j = 0, length = x.rows; j < rest.rows; ++j, ++length) {
        T strength = energy(rest.row(j).T().some_rows(0, length));
        T inverse = 1.f / (strength + 1.f);
        nats += log1p(strength);
        for (int n = j + 1; n < rest.rows; ++n) {
            Complex<T> overlap{};
            for (int i = 0; i < length; ++i) overlap += conj(rest(j, i)) * rest(n, i);
            rest(n, length) = overlap = overlap * inverse;
            for (int i = 0; i < length; ++i) rest(n, i) = rest(n, i) - overlap * rest(j, i);
        }
    }
    return nats;
}

template <class T>
Matrix<T> water_fill(const Matrix<T>& gains) {
    auto floors = each(gains, [](const T& gain) { return 1.f / larger(gain, T(splat(1.49e-18f))); });
    floors = each(floors, [&](const T& floor) { return floor - floors[0]; });
    T sum = splat(1), level = splat(INFINITE);
    for (int j = 0; j < floors.size(); ++j) sum += floors[j], level = smaller(sum / float(j + 1), level);
    return each(floors, [&](const T& floor) { return larger(level - floor, T{}); });
}
