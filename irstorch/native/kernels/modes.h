// The singular values and vectors of physics/bound/single_user.py.
// Mirrors: physics/bound/single_user.py numerics/linalg.py
#pragma once
#include "bound.h"

// An end's responses as `basis * coordinates`, with no more orthonormal columns than it needs. Where those
// are the antennas there is no basis, and for matrices there are no coordinates either.
struct Compressed {
    Complexes<Real> basis, coordinates;

    explicit Compressed(const Aperture& end) {
        if (!end.paths()) return;
        int elements = end.shape.elements();
        coordinates = tabulate(elements, end.paths(), [&, all = end.basis()](int i, int l) {
            return where(end.real[l], all.stored(i, l), Complex<Real>{});
        });
        if (elements <= end.paths()) return;
        basis = column_basis(coordinates, 5e-7f * std::sqrt(float(elements)));
        coordinates = basis.H() * coordinates;
    }

    Complexes<Real> at_antennas(const Complexes<Real>& vectors) const {
        return basis.data ? basis * vectors : vectors;
    }
};

// H[k] between the orthonormal bases of the two ends.
struct Reduced {
    Compressed tx, rx;
    Core<Real> core;
    Complexes<Real> sending;

    Reduced(const Bound& bound, const Complexes<Real>& irs)
        : tx(bound.tx), rx(bound.rx), core(bound, irs), sending(copied(tx.coordinates.H())) {}

    Complexes<Real> operator()(int k) const {
        return rx.coordinates.data ? rx.coordinates * core.apply(k, sending) : copied(core.total(k));
    }
};

// TotalChannel.mode_gains
inline void mode_gains(Exchange<Real>& io) {
    Bound bound(io);
    int count = io.size();
    Reduced reduced(bound, io.complexes(1, bound.irs.elements()));
    auto result = zeros<Real>(bound.subcarriers, count);
    for (int k = 0; k < bound.subcarriers; ++k) {
        auto h = reduced(k);
        h = triangular(h.rows < h.columns ? h.H() : h);  // after which the rotations settle sooner
        auto gains = orthogonalise_rows(h, h.columns, count);
        for (int n = 0; n < std::min(count, h.rows); ++n)
            result(k, n) = where(gains[n] < 1e-14f * gains[0], Real{}, gains[n]);
    }
    io.give(result);
}

// Leading right singular vectors and squared values, zero past the rank.
struct RowSpace {
    Complexes<Real> vectors;
    Matrix<Real> gains;

    RowSpace(const View<Complex<Real>>& matrix, int count)
        : vectors(zeros<Complex<Real>>(matrix.columns, count)), gains(zeros<Real>(1, count)) {
        auto rows = matrix.rows > matrix.columns ? triangular(matrix) : copied(matrix);
        auto sizes = orthogonalise_rows(rows, rows.columns, count);
        for (int n = 0; n < std::min(count, rows.rows); ++n) {
            Mask dead = sizes[n] <= 1e-11f * sizes[0] + 1e-36f;
            Real scale = where(dead, Real{}, 1 / sqrt(energy(rows.row(n))));
            gains[n] = where(dead, Real{}, sizes[n]);
            for (int i = 0; i < rows.columns; ++i) vectors(i, n) = conj(rows(n, i)) * scale;
        }
    }

    // The left vectors that go with them.
    Complexes<Real> images(const Complexes<Real>& matrix) const {
        auto left = matrix * vectors;
        auto scale = [&](int, int n) { return inverse_root_or_zero(energy(left.T().row(n)), splat(1e-37f)); };
        return columns_scaled(left, tabulate(1, left.columns, scale));
    }
};

// TotalChannel.modes
inline void modes(Exchange<Real>& io) {
    Bound bound(io);
    const int count = io.size(), all = bound.subcarriers;
    Reduced reduced(bound, io.complexes(1, bound.irs.elements()));
    Complexes<Real> right(all * bound.tx.shape.elements(), count),
        left(all * bound.rx.shape.elements(), count);
    Matrix<Real> gains(all, count);
    for (int k = 0; k < all; ++k) {
        auto h = reduced(k);
        RowSpace space(h, count);
        set_rows(right, k, reduced.tx.at_antennas(space.vectors)), set_rows(gains, k, space.gains);
        set_rows(left, k, reduced.rx.at_antennas(space.images(h)));
    }
    io.give(right), io.give(gains), io.give(left);
}

// TotalChannel.subspaces, for several subcarriers
inline void subspaces(Exchange<Real>& io) {
    Bound bound(io);
    const int tx_count = io.size(), rx_count = io.size(), all = bound.subcarriers;
    Reduced reduced(bound, io.complexes(1, bound.irs.elements()));
    std::vector<Complexes<Real>> h;
    for (int k = 0; k < all; ++k) h.push_back(reduced(k));
    const int r = h[0].rows, t = h[0].columns;
    auto stacked = tabulate(all * r, t, [&](int i, int j) { return h[i / r](i % r, j); });
    auto adjoints = tabulate(all * t, r, [&](int i, int j) { return conj(h[i / t](j, i % t)); });
    io.give(reduced.tx.at_antennas(RowSpace(stacked, tx_count).vectors));
    io.give(reduced.rx.at_antennas(RowSpace(adjoints, rx_count).vectors));
}

// linalg.row_space, which needs no channel
inline void row_space(Exchange<Real>& io) {
    const int rows = io.size(), columns = io.size(), count = io.size();
    RowSpace space(io.complexes(rows, columns), count);
    io.give(space.gains), io.give(space.vectors);
}
