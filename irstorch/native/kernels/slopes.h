// The slopes of stages/gradient/phase_steps.py, and the Whitened of stages/baseband/whitening.py.
// Mirrors: stages/gradient/phase_steps.py stages/baseband/whitening.py
#pragma once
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

// Analog beams, and an orthonormal basis of them.
template <class T>
struct Beams {
    Complexes<T> matrix;
    Whitened<T> w;

    explicit Beams(Complexes<T> beams) : matrix(std::move(beams)), w(whiten(matrix)) {}

    Complexes<T> curvature(const Complexes<T>& load) const { return w.white * load * w.white.H(); }

    // From a gradient in the basis, and the load that it puts there. A move within the span of the beams
    // changes nothing that the baseband could not.
    Complexes<T> gradient(const Complexes<T>& in_basis, const Complexes<T>& load) const {
        return (in_basis - w.basis * load) * w.white.H();
    }
};

// One user's channel between the bases of both ends' beams.
template <class T>
class Between {
  public:
    std::vector<Complexes<T>> h;  // for each subcarrier

    // The gradients in the IRS and in each end's basis, and the loads that they put on those.
    struct PulledBack {
        Complexes<T> irs, tx, tx_load, rx, rx_load;
    };

    Between(const Bound& bound, const Complexes<T>& irs, const Beams<T>& tx, const Beams<T>& rx)
        : bound_(&bound), core_(bound, irs), effective_(bound, tx.w.basis, rx.w.basis) {
        for (int k = 0; k < bound.subcarriers; ++k) {
            sent_.push_back(core_.apply(k, effective_.sending));
            h.push_back(effective_.receiving.H() * sent_.back());
        }
    }

    // `inner(k)` is a gradient in the conjugate of h[k].
    template <class Inner>
    PulledBack pull_back(Inner inner_of) const {
        PulledBack all{bound_->no_coupling<T>(), {}, {}, {}, {}};
        for (int k = 0; k < bound_->subcarriers; ++k) {
            Complexes<T> inner = inner_of(k), gradient = effective_.receiving * inner;
            core_.add_gradient(all.irs, k, effective_.sending, gradient);
            accumulate(all.tx, core_.adjoint(k, gradient)), accumulate(all.rx, sent_[k] * inner.H());
            accumulate(all.tx_load, h[k].H() * inner), accumulate(all.rx_load, h[k] * inner.H());
        }
        all.irs = bound_->spread(all.irs);
        if (bound_->has_paths) all.tx = bound_->tx.expand(all.tx), all.rx = bound_->rx.expand(all.rx);
        return all;
    }

  private:
    const Bound* bound_;
    Core<T> core_;
    Effective<T> effective_;
    std::vector<Complexes<T>> sent_;
};
