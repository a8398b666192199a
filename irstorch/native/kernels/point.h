// The Point of stages/gradient/point.py.
// Mirrors: stages/gradient/point.py stages/gradient/iterate.py stages/baseband/modes.py
#pragma once
#include "slopes.h"

template <class T>
class Point {
  public:
    T rate{};

    Point(const Bound& bound, Complexes<T> irs, Complexes<T> precoder, Complexes<T> combiner)
        : bound_(&bound),
          irs_(std::move(irs)),
          tx_(std::move(precoder)),
          rx_(std::move(combiner)),
          between_(bound, irs_, tx_, rx_) {
        for (const Complexes<T>& h : between_.h) {
            Modes<T> modes = leading_modes(h, bound.streams);
            auto shares = water_fill(modes.gains);
            for (int n = 0; n < bound.streams; ++n) rate += log1p(shares[n] * modes.gains[n]);
            subcarriers_.push_back({std::move(modes), std::move(shares)});
        }
        rate = rate / (float(bound.subcarriers) * LN2);
    }

    std::array<Slope<T>, 3> slopes(const T& damping) const {
        const Bound& bound = *bound_;
        auto pulled = between_.pull_back([&](int k) {
            const Subcarrier& own = subcarriers_[k];
            // The baseband is optimal, so its own change adds nothing to first order.
            auto weights = tabulate(1, bound.streams, [&](int, int n) {
                return own.shares[n] / (own.shares[n] * own.modes.gains[n] + 1.f);
            });
            return columns_scaled(own.modes.left, weights) * (own.modes.left.H() * between_.h[k]);
        });
        T load{};
        auto end = [&](const Beams<T>& beams, auto& in_basis, auto& own_load) {
            auto curvature = beams.curvature(own_load);
            load += largest_load(curvature);
            return beam_slope(beams.matrix, beams.gradient(in_basis, own_load), curvature, bound.analog_bits,
                              damping);
        };
        Slope<T> precoder = end(tx_, pulled.tx, pulled.tx_load),
                 combiner = end(rx_, pulled.rx, pulled.rx_load);
        return {irs_slope(irs_, pulled.irs, load, damping), std::move(precoder), std::move(combiner)};
    }

  private:
    struct Subcarrier {
        Modes<T> modes;
        Matrix<T> shares;
    };
    const Bound* bound_;
    Complexes<T> irs_;
    Beams<T> tx_, rx_;
    Between<T> between_;
    std::vector<Subcarrier> subcarriers_;
};

// Point.rate, and with its option set Point.slopes too
template <class T>
void point(Exchange<T>& io) {
    const Bound& bound = io.template keep<Bound>(io);
    auto irs = io.complexes(1, bound.irs.elements());
    auto precoder = io.complexes(bound.tx.shape.elements(), bound.tx.chains);
    auto combiner = io.complexes(bound.rx.shape.elements(), bound.rx.chains);
    Point<T> here(bound, std::move(irs), std::move(precoder), std::move(combiner));
    io.give(here.rate);
    if (io.size(0, 1))
        for (const Slope<T>& slope : here.slopes(io.reals(1, 1)[0]))
            io.give(slope.step), io.give(slope.pull), io.give(slope.weight);
}
