// The MultiUserPoint of stages/gradient/multi_user_point.py, under a DualUplink.
// Mirrors: stages/gradient/multi_user_point.py physics/bound/multi_user.py physics/objectives/built_in.py
#pragma once
#include "precoding.h"
#include "setting.h"
#include "slopes.h"

// A lane holds a whole group. The order is that of native/packing.py.
struct Group {
    std::vector<Bound> users;
    Matrix<Real> weights;
    bool fair;
    float floor;  // of a rate under proportional fairness

    explicit Group(Exchange<Real>& io) {
        const int count = io.size(1, 1024);
        weights = io.reals(1, count);
        users.reserve(count);
        for (int u = 0; u < count; ++u) users.emplace_back(io), io.require(users[u].shaped_as(users[0]));
        fair = io.size(0, 1), floor = io.number();
    }

    int size() const { return int(users.size()); }

    Setting read(Exchange<Real>& io) const {
        const Bound& own = users[0];
        io.require(std::int64_t(own.subcarriers) * size() * own.rx.chains <= 1 << 24);
        Setting phases = read_phases(io, own, size());
        phases.push_back(io.reals(own.subcarriers * size() * own.rx.chains, 2 * own.streams));
        return phases;
    }
};

class MultiUserPoint {
  public:
    Real rate;
    Matrix<Real> user_rates, priorities;

    struct Slopes {
        Slope<Real> irs, precoder;
        std::vector<Slope<Real>> combiners;
        Matrix<Real> baseband;
    };

    // It brings the baseband of `phases` to unit power.
    MultiUserPoint(const Group& group, Setting& phases)
        : group_(&group),
          bound_(&group.users[0]),
          irs_(irs_from(phases, *bound_)),
          tx_(beams_from(phases, *bound_, PRECODER)) {
        for (int u = 0; u < group.size(); ++u) {
            rx_.emplace_back(beams_from(phases, *bound_, COMBINER, u));
            between_.emplace_back(group.users[u], irs_, tx_, rx_[u]);
        }
        settle(phases[BASEBAND]);
    }

    // One step of MultiUserPoint.with_baseband_steps.
    void pass(Matrix<Real>& baseband) {
        for (int k = 0; k < bound_->subcarriers; ++k) {
            auto steps = uplinks_[k].step(priorities).change;
            for (int u = 0; u < group_->size(); ++u) {
                const Complexes<Real>& state = uplinks_[k].state[u];
                Real excess = -inner(state, steps[u]) * inverse_or_zero(0.9f * energy(state), splat(1e-36f));
                put(baseband, k, u, state + scaled(steps[u], 1 / larger(excess, splat(1))));
            }
        }
        settle(baseband);
    }

    Slopes slopes(Real damping) const {
        const Bound& bound = *bound_;
        const int users = group_->size();
        Slopes all;
        all.baseband = Matrix<Real>(bound.subcarriers * users * bound.rx.chains, 2 * bound.streams);
        std::vector<DualUplink::Step> steps;
        Complexes<Real> tx_used;
        Real price{};
        for (int k = 0; k < bound.subcarriers; ++k) {
            steps.push_back(uplinks_[k].step(priorities));
            accumulate(tx_used, steps[k].load), price += steps[k].price;
            for (int u = 0; u < users; ++u) put(all.baseband, k, u, steps[k].change[u]);
        }
        Complexes<Real> irs, tx, load;
        for (int u = 0; u < users; ++u) {
            auto pulled =
                between_[u].pull_back([&](int k) { return uplinks_[k].state[u] * steps[k].pull[u]; });
            accumulate(irs, std::move(pulled.irs)), accumulate(tx, std::move(pulled.tx));
            accumulate(load, std::move(pulled.tx_load));
            if (!steers(rx_[u])) {
                all.combiners.push_back(flat(rx_[u]));
                continue;
            }
            auto used = zeros<Complex<Real>>(bound.rx.chains, bound.rx.chains);
            for (int k = 0; k < bound.subcarriers; ++k)
                used += scaled(uplinks_[k].state[u] * uplinks_[k].state[u].H(), steps[k].price);
            all.combiners.push_back(steer(rx_[u], pulled.rx, pulled.rx_load, used, damping));
        }
        all.precoder = steers(tx_) ? steer(tx_, tx, load, tx_used, damping) : flat(tx_);
        damping += 1 - inner(irs_, irs) * inverse_root_or_zero(energy(irs) * float(irs.size()));
        all.irs = irs_slope(irs_, irs, price, damping);
        return all;
    }

  private:
    // A chain for each antenna leaves nothing to steer.
    static bool steers(const Beams<Real>& beams) { return beams.matrix.rows != beams.matrix.columns; }

    // `load` is what the gradient in the basis puts on it, and `used` the curvature there.
    Slope<Real> steer(const Beams<Real>& beams, const Complexes<Real>& in_basis, const Complexes<Real>& load,
                      const Complexes<Real>& used, Real damping) const {
        auto gradient = beams.gradient(in_basis, load), curvature = beams.curvature(used);
        curvature += scaled(gradient.H() * gradient, inverse_or_zero(largest_load(used), splat(SLOPE_FLOOR)));
        return beam_slope(beams.matrix, gradient, curvature, bound_->analog_bits, damping);
    }

    static Slope<Real> flat(const Beams<Real>& beams) {
        const int size = beams.matrix.rows;
        return {zeros<Real>(size, size), zeros<Complex<Real>>(size, size), zeros<Real>(size, 1)};
    }

    Complex<Real>* block(const Matrix<Real>& baseband, int k, int user) const {
        return reinterpret_cast<Complex<Real>*>(
            &baseband((k * group_->size() + user) * bound_->rx.chains, 0));
    }

    void put(Matrix<Real>& baseband, int k, int user, const Complexes<Real>& part) const {
        std::copy_n(part.data, part.size(), block(baseband, k, user));
    }

    void settle(Matrix<Real>& baseband) {
        const int users = group_->size(), streams = bound_->streams;
        uplinks_.clear();
        user_rates = zeros<Real>(1, users);
        for (int k = 0; k < bound_->subcarriers; ++k) {
            std::vector<const Complexes<Real>*> channels;
            DualUplink::Parts state;
            for (int u = 0; u < users; ++u) {
                channels.push_back(&between_[u].h[k]);
                state.push_back(copied(
                    View<Complex<Real>>{block(baseband, k, u), bound_->rx.chains, streams, streams, 1}));
            }
            uplinks_.emplace_back(channels, std::move(state));
            for (int u = 0; u < users; ++u) put(baseband, k, u, uplinks_[k].state[u]);
            user_rates += uplinks_[k].nats;
        }
        user_rates = each(
            user_rates, [&](Real nats) { return larger(nats / (float(bound_->subcarriers) * LN2), Real{}); });
        value_rates();
    }

    void value_rates() {
        Real sum{}, top{};
        rate = Real{}, priorities = group_->weights;
        for (int u = 0; u < priorities.size(); ++u) sum += priorities[u];
        for (int u = 0; u < priorities.size(); ++u) {
            if (group_->fair) {
                Real share = priorities[u] * inverse_or_zero(sum), level = user_rates[u] + group_->floor;
                rate += share * log(level), priorities[u] = share / level;
            } else {
                rate += priorities[u] * user_rates[u];
            }
            top = larger(top, priorities[u]);
        }
        if (group_->fair) rate = where(rate == rate, exp(rate), rate);
        priorities = scaled(priorities, inverse_or_zero(top));
    }

    const Group* group_;
    const Bound* bound_;  // the first user, for the sizes
    Complexes<Real> irs_;
    Beams<Real> tx_;
    std::vector<Beams<Real>> rx_;
    std::vector<Between<Real>> between_;
    std::vector<DualUplink> uplinks_;
};

// The baseband and the users' rates after some passes, and with its option set the slopes too
inline void group_point(Exchange<Real>& io) {
    Group group(io);
    Setting phases = group.read(io);
    MultiUserPoint here(group, phases);
    for (int passes = io.size(0); passes--;) here.pass(phases[BASEBAND]);
    io.give(phases[BASEBAND]), io.give(here.user_rates);
    if (!io.size(0, 1)) return;
    auto slopes = here.slopes(io.reals(1, 1)[0]);
    auto combiners = [&](auto part) {
        auto& first = slopes.combiners[0].*part;
        return tabulate(group.size() * first.rows, first.columns, [&](int i, int j) {
            return (slopes.combiners[i / first.rows].*part)(i % first.rows, j);
        });
    };
    for (const Slope<Real>* slope : {&slopes.irs, &slopes.precoder})
        io.give(slope->step), io.give(slope->pull), io.give(slope->weight);
    io.give(combiners(&Slope<Real>::step)), io.give(combiners(&Slope<Real>::pull));
    io.give(combiners(&Slope<Real>::weight)), io.give(slopes.baseband);
}
