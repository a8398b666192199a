// The two searches of stages/manifold.py, which need no channel.
// Mirrors: stages/manifold.py
#pragma once
#include "exchange.h"
#include "linalg.h"

// manifold.riemannian_ascent, from entries to their phases. `objective` gives a value and its gradient.
template <class Objective>
Matrix<Real> riemannian_ascent(Complexes<Real> point, int steps, Objective objective) {
    auto evaluate = [&](const Complexes<Real>& at) {
        auto found = objective(at);
        auto slope = tabulate(at.rows, at.columns,
                              [&](int i, int j) { return (conj(at(i, j)) * found.second(i, j)).im; });
        return std::pair(found.first, std::move(slope));
    };
    auto dot = [](const Matrix<Real>& a, const Matrix<Real>& b) {
        Real sum{};
        for (int i = 0; i < a.size(); ++i) sum += a[i] * b[i];
        return sum;
    };
    constexpr float TINY = std::numeric_limits<float>::min();
    auto [level, slope] = evaluate(point);
    Matrix<Real> direction = slope;
    Real length = splat(0.2f);
    for (int step = 0; step < steps; ++step) {
        Real scale = length / sqrt(dot(direction, direction) / float(point.size()) + TINY);
        auto trial = tabulate(point.rows, point.columns,
                              [&](int i, int j) { return point(i, j) * cis(direction(i, j) * scale); });
        auto [trial_level, trial_slope] = evaluate(trial);
        Mask rose = trial_level > level;
        Real memory = dot(trial_slope, trial_slope - slope) / (dot(slope, slope) + TINY);
        memory = where(rose, smaller(larger(memory, Real{}), splat(1)), Real{});
        point = where(rose, trial, point), level = where(rose, trial_level, level),
        slope = where(rose, trial_slope, slope);
        direction = slope + scaled(direction, memory);
        length = smaller(where(rose, 1.3f * length, 0.4f * length), splat(1));
    }
    return each(point, [](const Complex<Real>& z) { return angle(z); });
}

inline void share_irs(Exchange<Real>& io) {
    const int streams = io.size(), elements = io.size(), steps = io.size(0, 1 << 24);
    auto pairs = io.complexes(streams, elements);
    auto snr = io.reals(1, streams);
    io.give(riemannian_ascent(io.complexes(1, elements), steps, [&](const Complexes<Real>& irs) {
        auto coupling = scaled(irs * pairs.H(), 1 / float(elements));
        Real nats{};
        for (int n = 0; n < streams; ++n) {
            Real received = snr[n] * abs2(coupling[n]);
            nats += log1p(received), coupling[n] = coupling[n] * (snr[n] / (1 + received));
        }
        return std::pair(nats, coupling * pairs);
    }));
}

inline void factor_phases(Exchange<Real>& io) {
    const int elements = io.size(), columns = io.size(), chains = io.size(), steps = io.size(0, 1 << 24);
    auto target = io.complexes(elements, columns);
    io.give(riemannian_ascent(io.complexes(elements, chains), steps, [&](const Complexes<Real>& analog) {
        Whitened<Real> w = whiten(analog);
        auto coordinates = w.basis.H() * target;
        auto error = target - w.basis * coordinates;
        return std::pair(-energy(error), error * (w.white * coordinates).H());
    }));
}
