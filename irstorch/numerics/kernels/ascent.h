// The Point of stages/optimization/point.py, and the ascent of ascent.py there.
#pragma once
#include <array>

#include "baseband.h"

// For the IRS [1, M], and for beams [chains, N]. The weight has one entry a row.
template <class T>
struct Slope {
    Matrix<T> step;
    Complexes<T> pull;
    Matrix<T> weight;
};

constexpr float SLOPE_FLOOR = 1e-15f;

template <class T>
Slope<T> irs_slope(const Complexes<T>& irs, const Complexes<T>& gradient, const T& load, const T& damping) {
    auto pull = tabulate(1, irs.size(), [&](int, int i) { return conj(irs[i]) * gradient[i]; });
    T size = root_or_zero(energy(pull) / float(pull.size())), weight = size * float(pull.size()),
      anchor = damping + 0.25f;
    pull = scaled(pull, 1.f / (size + SLOPE_FLOOR));
    return {each(pull, [&](const Complex<T>& z) { return atan2(z.im, z.re + anchor); }), pull,
            tabulate(1, 1, [&](int, int) { return weight / (weight + load + SLOPE_FLOOR); })};
}

template <class T>
T largest_load(const Complexes<T>& curvature) {
    T top = curvature(0, 0).re;
    for (int n = 1; n < curvature.rows; ++n) top = larger(top, curvature(n, n).re);
    return top;
}

// Chains move one after another, each allowing for the moves before it.
template <class T>
Slope<T> beam_slope(const Complexes<T>& beams, const Complexes<T>& gradient, const Complexes<T>& curvature,
                    int bits, const T& damping) {
    const int elements = beams.rows, chains = beams.columns;
    const float root = std::sqrt(float(elements));
    T top = largest_load(curvature) + SLOPE_FLOOR, anchor = damping + 1.f;
    Slope<T> slope{{chains, elements}, {chains, elements}, {chains, 1}};
    Complexes<T> moves(chains, elements);
    for (int n = 0; n < chains; ++n) {
        T scale = 1.f / (curvature(n, n).re + top * 1e-3f), gain = scale * root;
        slope.weight[n] = curvature(n, n).re / top;
        auto earlier =
            tabulate(1, n, [&](int, int m) { return curvature(m, n) * scale; }) * moves.some_rows(0, n);
        for (int i = 0; i < elements; ++i) {
            Complex<T> row = beams(i, n) * root;
            Complex<T> left = slope.pull(n, i) = conj(row) * (gradient(i, n) * gain);
            if (n) left = left - conj(row) * earlier[i];
            slope.step(n, i) = atan2(left.im, left.re + anchor);
            if (n + 1 < chains) moves(n, i) = row * cis(quantize(slope.step(n, i), bits)) - row;
        }
    }
    return slope;
}

template <class T>
class Point {
  public:
    T rate{};

    Point(const Paths& paths, Complexes<T> irs, Complexes<T> precoder, Complexes<T> combiner)
        : paths_(&paths),
          irs_(std::move(irs)),
          precoder_(std::move(precoder)),
          combiner_(std::move(combiner)),
          tx_(whiten(precoder_)),
          rx_(whiten(combiner_)),
          core_(paths, irs_),
          effective_(paths, tx_.basis, rx_.basis) {
        for (int k = 0; k < paths.subcarriers; ++k) {
            auto sent = core_.apply(k, effective_.sending);
            auto h = effective_.hearing.H() * sent;
            Modes<T> modes = leading_modes(h, paths.streams);
            auto shares = water_fill(modes.gains);
            for (int n = 0; n < paths.streams; ++n) rate += log1p(shares[n] * modes.gains[n]);
            subcarriers_.push_back({std::move(sent), std::move(h), std::move(modes), std::move(shares)});
        }
        rate = rate / (float(paths.subcarriers) * LN2);
    }

    std::array<Slope<T>, 3> slopes(const T& damping) const {
        const Paths& paths = *paths_;
        auto sum = [](int rows, int columns) { return zeros<Complex<T>>(rows, columns); };
        auto coupling = sum(paths.ir.paths(), paths.ti.paths());
        auto tx = sum(paths.tx.paths(), paths.tx.chains), tx_load = sum(paths.tx.chains, paths.tx.chains);
        auto rx = sum(paths.rx.paths(), paths.rx.chains), rx_load = sum(paths.rx.chains, paths.rx.chains);
        for (int k = 0; k < paths.subcarriers; ++k) {
            const Subcarrier& own = subcarriers_[k];
            // The baseband is optimal, so its own change adds nothing to first order.
            auto weights = tabulate(1, paths.streams, [&](int, int n) {
                return own.shares[n] / (own.shares[n] * own.modes.gains[n] + 1.f);
            });
            auto inner = columns_scaled(own.modes.left, weights) * (own.modes.left.H() * own.h);
            auto gradient = effective_.hearing * inner;
            coupling += core_.coupling_gradient(k, effective_.sending, gradient);
            tx += core_.adjoint(k, gradient), rx += own.sent * inner.H();
            tx_load += own.h.H() * inner, rx_load += own.h * inner.H();
        }
        T load{};
        auto end = [&](const Aperture& aperture, const Complexes<T>& beams, const Whitened<T>& w,
                       auto& weights, auto& own_load) {
            auto curvature = w.white * own_load * w.white.H();
            load += largest_load(curvature);
            auto gradient = aperture.basis() * (weights * w.white.H()) - w.basis * (own_load * w.white.H());
            return beam_slope(beams, gradient, curvature, paths.analog_bits, damping);
        };
        Slope<T> precoder = end(paths.tx, precoder_, tx_, tx, tx_load),
                 combiner = end(paths.rx, combiner_, rx_, rx, rx_load);
        return {irs_slope(irs_, paths.surface().spread(coupling), load, damping), std::move(precoder),
                std::move(combiner)};
    }

  private:
    struct Subcarrier {
        Complexes<T> sent, h;
        Modes<T> modes;
        Matrix<T> shares;
    };
    const Paths* paths_;
    Complexes<T> irs_, precoder_, combiner_;
    Whitened<T> tx_, rx_;
    Core<T> core_;
    Effective<T> effective_;
    std::vector<Subcarrier> subcarriers_;
};

// Point.rate, and with its option set Point.slopes too
template <class T>
void point(Exchange<T>& io) {
    const Paths& paths = io.template keep<Paths>(io);
    auto irs = io.complexes(1, paths.irs.elements());
    auto precoder = io.complexes(paths.tx.shape.elements(), paths.tx.chains);
    auto combiner = io.complexes(paths.rx.shape.elements(), paths.rx.chains);
    Point<T> here(paths, std::move(irs), std::move(precoder), std::move(combiner));
    io.give(here.rate);
    if (io.size(0, 1))
        for (const Slope<T>& slope : here.slopes(io.reals(1, 1)[0]))
            io.give(slope.step), io.give(slope.pull), io.give(slope.weight);
}

// ascent.ascend, with continuous phases and no correction
inline void ascend(Exchange<Real>& io) {
    Paths paths(io);
    const int steps = io.size(0, 1 << 24);
    const float momentum = io.number();
    std::array<Matrix<Real>, 3> phases{io.reals(paths.irs.elements(), 1),
                                       io.reals(paths.tx.shape.elements(), paths.tx.chains),
                                       io.reals(paths.rx.shape.elements(), paths.rx.chains)};
    auto here = [&] {
        auto beams = [&](int end) {
            return each(phases[end], [modulus = 1 / std::sqrt(float(phases[end].rows))](Real x) {
                return cis(x) * modulus;
            });
        };
        return Point<Real>(paths, each(phases[0], [](Real x) { return cis(x); }), beams(1), beams(2));
    };
    auto best = phases, velocity = phases;
    for (auto& part : velocity) part = zeros<Real>(part.rows, part.columns);
    Point<Real> point = here();
    Real best_rate = point.rate, damping{};
    for (int step = 0; step < steps; ++step) {
        auto slopes = point.slopes(damping);
        for (int n = 0; n < 3; ++n) velocity[n] += copied(slopes[n].step.T()), phases[n] += velocity[n];
        Real before = point.rate;
        point = here();
        Mask rose = point.rate >= before, record = point.rate > best_rate;
        damping = smaller(where(rose, 0.7f * damping, 2 * damping + 0.1f), splat(100));
        best_rate = where(record, point.rate, best_rate);
        for (int n = 0; n < 3; ++n) {
            velocity[n] = scaled(velocity[n], where(rose, splat(momentum), Real{}));
            best[n] = where(record, phases[n], best[n]);
        }
    }
    for (auto& part : best) io.give(part);
    io.give(best_rate);
}
