// The IRS and analog stages that need no iteration, and the channel's modes.
#pragma once
#include "paths.h"

// BoundPaths.strongest_pairs
inline void strongest_pairs(Exchange<Real>& io) {
    Paths paths(io);
    int count = io.size();
    auto size = [](const Complex<Real>& gain) {  // scaled, since the square of a weak gain underflows
        Real top = larger(abs(gain.re), abs(gain.im));
        return top * sqrt(abs2(gain * inverse_or_zero(top, splat(1e-37f))));
    };
    auto in = each(paths.ti.gain, size), out = each(paths.ir.gain, size);
    auto in_place = places(in.size(), [&](int a, int b) { return in[a] > in[b]; });
    auto out_place = places(out.size(), [&](int a, int b) { return out[a] > out[b]; });
    Matrix<Real> snr(1, count);
    auto turns = tabulate(1, count, [&](int, int n) {
        Real strength = at_place(in, in_place, n) * paths.scale * at_place(out, out_place, n);
        Real reflected = strength * float(paths.irs.elements());
        snr[n] =
            reflected * reflected * (float(paths.tx.shape.elements()) * float(paths.rx.shape.elements()));
        Direction from = at_place(paths.ti.arrival, in_place, n),
                  to = at_place(paths.ir.departure, out_place, n);
        return where(strength == 0, Direction{}, Direction{to.across - from.across, to.down - from.down});
    });
    io.give(Responses(paths.irs, turns).rows()), io.give(snr);
}

// The subcarriers' vote on the paths of one end.
class Vote {
  public:
    explicit Vote(const Aperture& end) : end_(end), votes_(zeros<Real>(1, end.paths())), pooled_(votes_) {}

    void cast(Matrix<Real> power) {
        for (int l = 0; l < power.size(); ++l) power[l] = where(end_.real[l], power[l], splat(-INFINITE));
        auto place = places(power.size(), [&](int a, int b) { return power[a] > power[b]; });
        for (int l = 0; l < power.size(); ++l)
            votes_[l] += where((place[l] < end_.chains) & end_.real[l], splat(1), Real{});
        pooled_ += power;
    }

    // [N, chains], with a zero column for a chain that no real path is left for.
    Complexes<Real> beams(int bits) const {
        auto place = places(end_.paths(), [&](int a, int b) {
            return (votes_[a] > votes_[b]) | ((votes_[a] == votes_[b]) & (pooled_[a] > pooled_[b]));
        });
        Real modulus = splat(1 / std::sqrt(float(end_.shape.elements())));
        auto sizes = each(end_.real, [&](Mask real) { return where(real, modulus, Real{}); });
        auto chosen =
            tabulate(1, end_.chains, [&](int, int n) { return at_place(end_.directions, place, n); });
        auto size = tabulate(1, end_.chains, [&](int, int n) { return at_place(sizes, place, n); });
        auto rows = Responses(end_.shape, chosen).rows();
        return tabulate(rows.columns, rows.rows, [&](int i, int n) {
            return (bits ? cis(quantize(angle(rows(n, i)), bits)) : rows(n, i)) * size[n];
        });
    }

  private:
    const Aperture& end_;
    Matrix<Real> votes_, pooled_;
};

inline std::pair<Complexes<Real>, Complexes<Real>> selected_beams(const Paths& paths,
                                                                  const Core<Real>& core) {
    Vote tx(paths.tx), rx(paths.rx);
    for (int k = 0; k < paths.subcarriers; ++k) {
        auto sent = core.apply(k, paths.tx.gram()), heard = core.adjoint(k, paths.rx.gram());
        auto both = paths.rx.gram() * sent;
        auto tx_power = zeros<Real>(1, both.columns), rx_power = zeros<Real>(1, both.rows);
        for (int r = 0; r < both.rows; ++r)
            for (int t = 0; t < both.columns; ++t)
                tx_power[t] += inner(sent(r, t), both(r, t)), rx_power[r] += (heard(t, r) * both(r, t)).re;
        tx.cast(std::move(tx_power)), rx.cast(std::move(rx_power));
    }
    return {tx.beams(paths.analog_bits), rx.beams(paths.analog_bits)};
}

// stages.select_beams
inline void select_beams(Exchange<Real>& io) {
    Paths paths(io);
    auto [precoder, combiner] = selected_beams(paths, Core(paths, io.complexes(1, paths.irs.elements())));
    io.give(precoder), io.give(combiner);
}

// An end's responses as `basis * coordinates`, with no more orthonormal columns than it needs.
struct Compressed {
    Complexes<Real> basis, coordinates;

    explicit Compressed(const Aperture& end) {
        int elements = end.shape.elements();
        auto responses = tabulate(elements, end.paths(), [&, all = end.basis()](int i, int l) {
            return where(end.real[l], all.stored(i, l), Complex<Real>{});
        });
        bool wide = elements > end.paths();
        basis = wide ? column_basis(responses, 5e-7f * std::sqrt(float(elements)))
                     : identity<Real>(elements, elements);
        coordinates = wide ? basis.H() * responses : responses;
    }
};

// H[k] between the orthonormal bases of the two ends.
struct Reduced {
    Compressed tx, rx;
    Core<Real> core;
    Complexes<Real> sending;

    Reduced(const Paths& paths, const Complexes<Real>& irs)
        : tx(paths.tx), rx(paths.rx), core(paths, irs), sending(copied(tx.coordinates.H())) {}

    Complexes<Real> operator()(int k) const { return rx.coordinates * core.apply(k, sending); }
};

// TotalChannel.mode_gains
inline void mode_gains(Exchange<Real>& io) {
    Paths paths(io);
    int count = io.size();
    Reduced reduced(paths, io.complexes(1, paths.irs.elements()));
    auto result = zeros<Real>(paths.subcarriers, count);
    for (int k = 0; k < paths.subcarriers; ++k) {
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
    Paths paths(io);
    const int count = io.size(), all = paths.subcarriers;
    Reduced reduced(paths, io.complexes(1, paths.irs.elements()));
    Complexes<Real> right(all * paths.tx.shape.elements(), count),
        left(all * paths.rx.shape.elements(), count);
    Matrix<Real> gains(all, count);
    for (int k = 0; k < all; ++k) {
        auto h = reduced(k);
        RowSpace space(h, count);
        set_rows(right, k, reduced.tx.basis * space.vectors), set_rows(gains, k, space.gains);
        set_rows(left, k, reduced.rx.basis * space.images(h));
    }
    io.give(right), io.give(gains), io.give(left);
}

// TotalChannel.subspaces, for several subcarriers
inline void subspaces(Exchange<Real>& io) {
    Paths paths(io);
    const int tx_count = io.size(), rx_count = io.size(), all = paths.subcarriers;
    Reduced reduced(paths, io.complexes(1, paths.irs.elements()));
    std::vector<Complexes<Real>> h;
    for (int k = 0; k < all; ++k) h.push_back(reduced(k));
    const int r = h[0].rows, t = h[0].columns;
    auto stacked = tabulate(all * r, t, [&](int i, int j) { return h[i / r](i % r, j); });
    auto adjoints = tabulate(all * t, r, [&](int i, int j) { return conj(h[i / t](j, i % t)); });
    io.give(reduced.tx.basis * RowSpace(stacked, tx_count).vectors);
    io.give(reduced.rx.basis * RowSpace(adjoints, rx_count).vectors);
}
