// The IRS and analog stages that need no iteration.
// Mirrors: models/csi/expert.py models/csi/two_stage.py stages/irs/alignment.py stages/analog/selection.py
#pragma once
#include "bound.h"

// The ramps of phase that align the strongest pairs of paths, and those pairs' SNRs.
inline std::pair<Matrix<Direction>, Matrix<Real>> pairs_of(const Bound& bound, int count) {
    auto size = [](const Complex<Real>& gain) {  // scaled, since the square of a weak gain underflows
        Real top = larger(abs(gain.re), abs(gain.im));
        return top * sqrt(abs2(gain * inverse_or_zero(top, splat(1e-37f))));
    };
    auto in = each(bound.ti.gain, size), out = each(bound.ir.gain, size);
    auto in_place = places(in.size(), [&](int a, int b) { return in[a] > in[b]; });
    auto out_place = places(out.size(), [&](int a, int b) { return out[a] > out[b]; });
    Matrix<Real> snr(1, count);
    auto turns = tabulate(1, count, [&](int, int n) {
        Real strength = at_place(in, in_place, n) * bound.scale * at_place(out, out_place, n);
        Real reflected = strength * float(bound.irs.elements());
        snr[n] =
            reflected * reflected * (float(bound.tx.shape.elements()) * float(bound.rx.shape.elements()));
        Direction from = at_place(bound.ti.arrival, in_place, n),
                  to = at_place(bound.ir.departure, out_place, n);
        return where(strength == 0, Direction{}, Direction{to.across - from.across, to.down - from.down});
    });
    return {std::move(turns), std::move(snr)};
}

// BoundPaths.strongest_pairs
inline void strongest_pairs(Exchange<Real>& io) {
    Bound bound(io, true);
    auto [ramps, snr] = pairs_of(bound, io.size());
    io.give(Responses(bound.irs, ramps).rows()), io.give(snr);
}

// [N, chains] beams, and their projection on an aperture's basis.
struct ProjectedBeams {
    Complexes<Real> matrix, projection;
};

// The subcarriers' vote on the paths of one end.
class Vote {
  public:
    explicit Vote(const Aperture& end) : end_(end), votes_(zeros<Real>(1, end.paths())), pooled_(votes_) {}

    void cast(Matrix<Real> power, bool is_alone) {
        for (int l = 0; l < power.size(); ++l) power[l] = where(end_.real[l], power[l], splat(-INFINITE));
        pooled_ += power;
        if (is_alone) return;  // its power alone gives the order
        auto place = places(power.size(), [&](int a, int b) { return power[a] > power[b]; });
        for (int l = 0; l < power.size(); ++l)
            votes_[l] += where((place[l] < end_.chains) & end_.real[l], splat(1), Real{});
    }

    // With a zero column for a chain that no real path is left for.
    ProjectedBeams beams(int bits) const {
        auto place = places(end_.paths(), [&](int a, int b) {
            return (votes_[a] > votes_[b]) | ((votes_[a] == votes_[b]) & (pooled_[a] > pooled_[b]));
        });
        Real modulus = splat(1 / std::sqrt(float(end_.shape.elements())));
        auto sizes = each(end_.real, [&](Mask real) { return where(real, modulus, Real{}); });
        auto chosen =
            tabulate(1, end_.chains, [&](int, int n) { return at_place(end_.directions, place, n); });
        auto size = tabulate(1, end_.chains, [&](int, int n) { return at_place(sizes, place, n); });
        const Responses sides(end_.shape, chosen);
        Complexes<Real> matrix(end_.shape.elements(), end_.chains);
        Complex<Real>* next = matrix.data;
        for (int h = 0; h < end_.shape.across; ++h)
            for (int v = 0; v < end_.shape.down; ++v)
                for (int n = 0; n < end_.chains; ++n)
                    *next++ = sides.across(n, h) * sides.down(n, v) * size[n];
        if (!bits)
            return {
                std::move(matrix),
                columns_scaled(overlaps(end_.shape, end_.responses(), centred(end_.shape, chosen)), size)};
        matrix = tabulate(matrix.rows, matrix.columns,
                          [&](int i, int n) { return cis(quantize(angle(matrix(i, n)), bits)) * size[n]; });
        return {matrix, end_.project(matrix)};
    }

  private:
    const Aperture& end_;
    Matrix<Real> votes_, pooled_;
};

// blockdiag(diag(direct), reflected) * gram
inline Complexes<Real> times_gram(const Complexes<Real>& direct, const View<Complex<Real>>& reflected,
                                  const Matrix<Real>& gram) {
    const int count = direct.size();
    auto rest = by_real(gram.some_rows(count, reflected.columns).T(), reflected.T());
    return tabulate(count + reflected.rows, gram.columns,
                    [&](int i, int j) { return i < count ? direct[i] * gram(i, j) : rest(j, i - count); });
}

inline std::pair<ProjectedBeams, ProjectedBeams> selected_beams(const Bound& bound, const Core<Real>& core) {
    Vote tx(bound.tx), rx(bound.rx);
    const auto tx_gram = bound.tx.real_gram(), rx_gram = bound.rx.real_gram();
    for (int k = 0; k < bound.subcarriers; ++k) {
        const auto [direct, reflected] = core.centred_blocks(k);
        auto sent = times_gram(direct, reflected, tx_gram),
             received = times_gram(direct, reflected.T(), rx_gram);
        auto both = by_real(rx_gram, sent);
        auto tx_power = zeros<Real>(1, both.columns), rx_power = zeros<Real>(1, both.rows);
        for (int r = 0; r < both.rows; ++r)
            for (int t = 0; t < both.columns; ++t)
                tx_power[t] += inner(sent(r, t), both(r, t)),
                    rx_power[r] += inner(received(t, r), both(r, t));
        tx.cast(std::move(tx_power), bound.subcarriers == 1),
            rx.cast(std::move(rx_power), bound.subcarriers == 1);
    }
    return {tx.beams(bound.analog_bits), rx.beams(bound.analog_bits)};
}

// stages.select_beams
inline void select_beams(Exchange<Real>& io) {
    Bound bound(io, true);
    auto [precoder, combiner] = selected_beams(bound, Core(bound, io.complexes(1, bound.irs.elements())));
    io.give(precoder.matrix), io.give(combiner.matrix);
}
