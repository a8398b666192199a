// The baseband stages of stages/baseband/water_filling.py, and the rate of physics/rate.py.
// Mirrors: stages/baseband/water_filling.py physics/rate.py
#pragma once
#include "closed_form.h"

// W^H H[k] F for fixed beams.
template <class T>
struct Effective {
    Complexes<T> sending, receiving;  // the beams, in the channel's coordinates

    Effective(const Bound& bound, const Complexes<T>& precoder, const Complexes<T>& combiner)
        : sending(bound.tx.project(precoder)), receiving(bound.rx.project(combiner)) {}
    Effective(Complexes<T> sending, Complexes<T> receiving)
        : sending(std::move(sending)), receiving(std::move(receiving)) {}

    Complexes<T> operator()(const Core<T>& core, int k) const {
        return receiving.H() * core.apply(k, sending);
    }
};

// TotalChannel.effective
inline void effective(Exchange<Real>& io) {
    Bound bound(io);
    const int sending = io.size(), receiving = io.size();
    Core core(bound, io.complexes(1, bound.irs.elements()));
    auto precoder = io.complexes(bound.tx.shape.elements(), sending);
    Effective between(bound, precoder, io.complexes(bound.rx.shape.elements(), receiving));
    Complexes<Real> all(bound.subcarriers * receiving, sending);
    for (int k = 0; k < bound.subcarriers; ++k) set_rows(all, k, between(core, k));
    io.give(all);
}

template <class T>
Complexes<T> parked(Complexes<T> beams) {
    for (int n = 0; n < beams.columns; ++n) {
        Real energy{};
        for (int i = 0; i < beams.rows; ++i) energy += abs2(value(beams(i, n)));
        Real idle = where(energy == 0, splat(1 / std::sqrt(float(beams.rows))), Real{});
        for (int i = 0; i < beams.rows; ++i) beams(i, n).re += idle;
    }
    return beams;
}

// linalg.chirps
inline Complexes<Real> chirps(int rows, int columns) {
    return tabulate(rows, columns, [](int i, int n) {
        double phase = double(i) * i * (n + 1) * 2.399963;
        return Complex<Real>{splat(float(std::cos(phase))), splat(float(std::sin(phase)))};
    });
}

// The idle outputs' directions and all outputs' phases, as in stages' water_fill_modes.
template <class T>
Complexes<T> settled(const Modes<T>& modes, const Matrix<T>& shares, const Complexes<Real>& fixed) {
    Real top = value(modes.gains[0]);
    auto idle = tabulate(1, fixed.columns, [&](int, int n) {
        return (value(modes.gains[n]) <= 1e-10f * top + 1e-36f) & ((value(shares[n]) == 0) | (top == 0));
    });
    auto with_idle = [&](const auto& others) {
        return tabulate(fixed.rows, fixed.columns, [&](int i, int n) {
            return where(idle[n], Complex<T>(others(i, n)), modes.left(i, n));
        });
    };
    Complexes<T> left = with_idle(fixed);
    if (any(idle[fixed.columns - 1])) left = with_idle(column_basis(left, 1e-7f));
    return columns_scaled(left, tabulate(1, left.columns, [&](int, int n) {
                              return unit((left.H().row(n) * fixed.T().row(n).T())[0]);
                          }));
}

// Water-fill each subcarrier, scale it to the budget, and give the four parts of a design beside its IRS.
// `effective` is between the beams, or between their bases if their whiteners `tx` and `rx` are given.
template <class T>
void complete(Exchange<T>& io, const Bound& bound, const Core<T>& core, const Effective<T>& effective,
              Complexes<T> precoder, Complexes<T> combiner, const Whitened<T>& tx = {},
              const Whitened<T>& rx = {}) {
    const bool whitened = tx.white.data;
    precoder = parked(std::move(precoder)), combiner = parked(std::move(combiner));
    // A triangular factor radiates as the precoder does, at less cost. Its derivative is less well behaved.
    Complexes<T> radiating = precoder;
    if constexpr (!RECORDS<T>)
        if (bound.subcarriers > 1) radiating = triangular(precoder);
    Complexes<T> sends(bound.subcarriers * bound.tx.chains, bound.streams);
    Complexes<T> receives(bound.subcarriers * bound.rx.chains, bound.streams);
    const auto fixed = chirps(bound.rx.chains, bound.streams);
    for (int k = 0; k < bound.subcarriers; ++k) {
        auto h = effective(core, k);
        Modes<T> modes = leading_modes(h, bound.streams);
        auto shares = water_fill(modes.gains);
        modes.left = settled(modes, shares, fixed);
        Real floor = 1e-14f * value(modes.gains[0]) + 1e-36f;
        auto send =
            columns_scaled(h.H() * modes.left, tabulate(1, bound.streams, [&](int, int n) {
                               return inverse_root_or_zero(modes.gains[n], floor) * root_or_zero(shares[n]);
                           }));
        if (whitened) send = tx.white * send, modes.left = rx.white * modes.left;
        // Where the channel offers nothing, the budget is still spent.
        send = where(energy(values(send)) == 0, identity<T>(send.rows, send.columns), send);
        set_rows(sends, k, scaled(send, inverse_root_or_zero(energy(radiating * send)) * bound.amplitude));
        set_rows(receives, k, modes.left);
    }
    io.give(precoder), io.give(sends), io.give(combiner), io.give(receives);
}

// stages.water_filled_design, or with its option set stages.whitened_design
template <class T>
void baseband(Exchange<T>& io) {
    const Bound& bound = io.template keep<Bound>(io);
    Core<T> core(bound, io.complexes(1, bound.irs.elements()));
    auto precoder = io.complexes(bound.tx.shape.elements(), bound.tx.chains);
    auto combiner = io.complexes(bound.rx.shape.elements(), bound.rx.chains);
    if (!io.size(0, 1))
        return complete(io, bound, core, Effective(bound, precoder, combiner), precoder, combiner);
    Whitened<T> tx = whiten(precoder), rx = whiten(combiner);
    complete(io, bound, core, Effective(bound, tx.basis, rx.basis), precoder, combiner, tx, rx);
}

inline void steer(Exchange<Real>& io, const Bound& bound, const Core<Real>& core) {
    auto [tx, rx] = selected_beams(bound, core);
    Effective<Real> effective(std::move(tx.projection), std::move(rx.projection));
    complete(io, bound, core, effective, std::move(tx.matrix), std::move(rx.matrix));
}

// water_filling.design_for
inline void steered_design(Exchange<Real>& io) {
    Bound bound(io, true);
    steer(io, bound, Core(bound, io.complexes(1, bound.irs.elements())));
}

// Expert.design
inline void aligned_design(Exchange<Real>& io) {
    Bound bound(io, true);
    auto ramp = pairs_of(bound, 1).first;
    io.give(Responses(bound.irs, ramp).rows());
    steer(io, bound, Core<Real>(bound, ramp[0]));
}

// Relative to the largest entry, since a combiner may have any scale.
template <class T>
Matrix<Real> column_norms(const Complexes<T>& matrix) {
    return tabulate(1, matrix.columns, [&](int, int n) {
        auto column = values(matrix.T().row(n));
        Real top{};
        for (int i = 0; i < column.size(); ++i) top = larger(top, abs(column[i].re) + abs(column[i].im));
        return top * sqrt(energy(scaled(column, inverse_or_zero(top, splat(1e-37f)))));
    });
}

// spectral_efficiency
template <class T>
void rate(Exchange<T>& io) {
    const Bound& bound = io.template keep<Bound>(io);
    const int count = bound.subcarriers, tx_chains = bound.tx.chains, rx_chains = bound.rx.chains;
    const float tolerance = io.number();
    Core<T> core(bound, io.complexes(1, bound.irs.elements()));
    auto precoder = io.complexes(bound.tx.shape.elements(), tx_chains),
         sends = io.complexes(count * tx_chains, bound.streams);
    auto analog = io.complexes(bound.rx.shape.elements(), rx_chains),
         receives = io.complexes(count * rx_chains, bound.streams);
    // Both factors of the combiner get columns of norm one, so that the tolerance is relative.
    auto inverses = [](const Matrix<Real>& norms) {
        return each(norms, [](Real x) { return inverse_or_zero(x, splat(1e-37f)); });
    };
    auto norms = column_norms(analog);
    analog = columns_scaled(analog, inverses(norms));
    auto receive = [&](int k) {
        auto own = tabulate(rx_chains, bound.streams,
                            [&](int i, int n) { return receives(k * rx_chains + i, n) * norms[i]; });
        return columns_scaled(own, inverses(column_norms(own)));
    };
    auto beams = column_basis(count == 1 ? analog * receive(0) : analog, tolerance);
    Complexes<T> coordinates = count == 1 ? Complexes<T>() : beams.H() * analog;
    Effective<T> effective(bound, precoder, beams);
    T nats{};
    for (int k = 0; k < count; ++k) {
        auto signal = effective(core, k) * sends.some_rows(k * tx_chains, tx_chains);
        if (count > 1) signal = column_basis(coordinates * receive(k), tolerance).H() * signal;
        nats += log_det_plus_identity(scaled(signal, 1 / bound.amplitude));
    }
    io.give(nats / (float(count) * LN2));
}
