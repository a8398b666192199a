// The DualUplink of stages/baseband/precoding.py, on one subcarrier.
// Mirrors: stages/baseband/precoding.py
#pragma once
#include "linalg.h"

// That class inverts I + R R^H in double precision, where R holds the rows that the streams send. Here R^H is
// stacked over I and orthonormalised, for which single precision is enough. With the blocks Q over W of the
// result, the inverse is W W^H, and its product with R is W Q^H.
class DualUplink {
  public:
    using Parts = std::vector<Complexes<Real>>;  // one for each user
    Parts state;                                 // [r, Ns], at unit power in all
    Matrix<Real> nats;

    DualUplink(const std::vector<const Complexes<Real>*>& channels, Parts given)
        : state(std::move(given)),
          nats(1, int(state.size())),
          channels_(channels),
          users_(int(state.size())),
          streams_(state[0].columns),
          chains_(channels[0]->columns) {
        Real power{};
        for (auto& own : state) power += energy(own);
        const int all = users_ * streams_;
        Complexes<Real> rows(all, chains_);
        for (int u = 0; u < users_; ++u) {
            state[u] = scaled(state[u], inverse_root_or_zero(power, splat(1e-36f)));
            set_rows(rows, u, state[u].H() * *channels[u]);
        }
        stacked_ = column_basis(tabulate(chains_ + all, all,
                                         [&](int i, int j) {
                                             return i < chains_ ? conj(rows(j, i))
                                                                : Complex<Real>(splat(i - chains_ == j));
                                         }),
                                0);
        for (int u = 0; u < users_; ++u) {
            Whitened<Real> errors = whiten(copied(w(u).H()), 0);
            Real sum{};
            for (int n = 0; n < streams_; ++n) sum += 2 * log(errors.white(n, n).re);
            // A weak user's errors round to I, so its rate is a series in what they lack of that.
            auto lack = w(u) * (rows.some_rows(u * streams_, streams_) * q()).H();
            Real trace{};
            for (int n = 0; n < streams_; ++n) trace += lack(n, n).re;
            nats[u] = where(sum < 0.004f, trace + 0.5f * energy(lack), sum);
            spans_.push_back(std::move(errors.basis));
        }
    }

    struct Step {
        Parts pull;            // [Ns, t], the gradient of the weighted sum of the nats in the conjugate rows
        Parts change;          // of the state
        Real price;            // of power
        Complexes<Real> load;  // on the TX's beams. Summed over the users' pulls, it would cancel
    };

    Step step(const Matrix<Real>& weights) const {
        Complexes<Real> sent(users_ * streams_, chains_);  // the downlink's precoders, as conjugate rows
        auto weighted = zeros<Complex<Real>>(users_ * streams_, chains_);
        for (int u = 0; u < users_; ++u) {
            Real root = sqrt(weights[u]);
            auto own = scaled(spans_[u].H() * q().H(), root);
            set_rows(sent, u, own), weighted += spans_[u] * scaled(own, root);
        }
        Step all{{}, {}, energy(sent), sent.H() * sent};
        const Real inverse = inverse_or_zero(all.price, splat(1e-36f));
        Real size{};
        for (int u = 0; u < users_; ++u) {
            all.pull.push_back(w(u) * weighted);
            auto change = scaled(*channels_[u] * all.pull[u].H(), inverse) -
                          scaled(state[u], where(inverse > 0, splat(1), Real{}));
            auto leaks = scaled(sent * channels_[u]->H(), sqrt(inverse));
            std::fill_n(&leaks(u * streams_, 0), streams_ * leaks.columns, Complex<Real>{});
            for (int n = 0; n < streams_; ++n) {
                auto white = whiten(scaled(leaks, sqrt(energy(w(u).row(n)))), 1).white;
                auto column = white * (white.H() * change.T().row(n).T());
                for (int i = 0; i < change.rows; ++i) change(i, n) = column[i];
            }
            size += energy(change), all.change.push_back(std::move(change));
        }
        for (auto& own : all.change) own = scaled(own, 0.6f / sqrt(1 + size));
        return all;
    }

  private:
    View<Complex<Real>> q() const { return stacked_.some_rows(0, chains_); }
    View<Complex<Real>> w(int user) const { return stacked_.some_rows(chains_ + user * streams_, streams_); }

    std::vector<const Complexes<Real>*> channels_;
    int users_, streams_, chains_;
    Complexes<Real> stacked_;
    Parts spans_;  // [S, Ns], an orthonormal basis of each user's rows of W
};
