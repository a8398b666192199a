// The ascent and the search on the grid of optim/steps/ascent.py, for one user and for groups.
// Mirrors: optim/steps/ascent.py numerics/candidates.py
#pragma once
#include "group_point.h"
#include "point.h"

// What the two loops need of each kind of channel: a point at some phases, and its step.
struct SingleUser {
    Bound bound;

    explicit SingleUser(Exchange<Real>& io) : bound(io) {}
    const Bound& sizes() const { return bound; }
    Setting read(Exchange<Real>& io) const { return read_phases(io, bound, 1); }

    Point<Real> at(const Setting& phases) const {
        return {bound, irs_from(phases, bound), beams_from(phases, bound, PRECODER),
                beams_from(phases, bound, COMBINER)};
    }

    static Setting step(const Point<Real>& point, Real damping) {
        Setting move;
        for (const Slope<Real>& slope : point.slopes(damping)) move.push_back(copied(slope.step.T()));
        return move;
    }
};

struct MultiUser : Group {
    using Group::Group;
    const Bound& sizes() const { return users[0]; }
    MultiUserPoint at(Setting& phases) const { return {*this, phases}; }

    static Setting step(const MultiUserPoint& point, Real damping) {
        auto slopes = point.slopes(damping);
        const int chains = slopes.combiners[0].step.rows;
        Setting move;
        move.push_back(copied(slopes.irs.step.T())), move.push_back(copied(slopes.precoder.step.T()));
        move.push_back(
            tabulate(slopes.combiners[0].step.columns, int(slopes.combiners.size()) * chains,
                     [&](int i, int n) { return slopes.combiners[n / chains].step(n % chains, i); }));
        move.push_back(std::move(slopes.baseband));
        return move;
    }
};

struct Best {
    Setting phases;
    Real rate;

    void consider(const Setting& other, Real its_rate) {
        Mask record = its_rate > rate;
        rate = where(record | (its_rate != its_rate), its_rate, rate);
        for (std::size_t n = 0; any(record) && n < phases.size(); ++n)
            for (int i = 0; i < phases[n].size(); ++i)
                phases[n][i] = where(record, other[n][i], phases[n][i]);
    }

    void give(Exchange<Real>& io) const {
        for (const Matrix<Real>& part : phases) io.give(part);
        io.give(rate);
    }
};

// ascent.ascend, with continuous phases and no correction
template <class Channel>
void ascend(Exchange<Real>& io) {
    const Channel channel(io);
    const int steps = io.size(0, 1 << 24);
    const float momentum = io.number(), decay = io.number(), first_damping = io.number(), most = io.number();
    Setting phases = channel.read(io), velocity;
    for (auto& part : phases) velocity.push_back(zeros<Real>(part.rows, part.columns));
    auto point = channel.at(phases);
    Best best{phases, point.rate};
    Real damping{}, kept{};
    for (int step = 0; step < steps; ++step) {
        Setting move = Channel::step(point, damping);
        for (std::size_t n = 0; n < move.size(); ++n)
            for (int i = 0; i < move[n].size(); ++i)
                phases[n][i] += velocity[n][i] = move[n][i] + velocity[n][i] * kept;
        Real before = point.rate;
        point = channel.at(phases);
        Mask rose = point.rate >= before;
        damping = smaller(where(rose, decay * damping, 2 * damping + first_damping), splat(most));
        kept = where(rose, splat(momentum), Real{});
        best.consider(phases, point.rate);
    }
    best.give(io);
}

// ascent.search_grid
template <class Channel>
void search_grid(Exchange<Real>& io) {
    const Channel channel(io);
    const int steps = io.size(0, 1 << 24);
    const float first_carry = io.number(), fading = io.number();
    Setting phases = channel.read(io);
    auto point = channel.at(phases);
    Best best{phases, point.rate};
    for (int step = 0; step < steps; ++step) {
        const float carry = first_carry * std::min(1.f, fading * (1 - float(step) / float(steps)));
        Setting move = Channel::step(point, Real{});
        for (int n = 0; n < int(move.size()); ++n) {
            const int bits = n == BASEBAND ? 0 : bits_of(channel.sizes(), n);
            for (int i = 0; i < move[n].size(); ++i) {
                Real rounded = quantize(phases[n][i], bits);
                phases[n][i] = rounded + (move[n][i] + (phases[n][i] - rounded) * carry);
            }
        }
        point = channel.at(phases);
        best.consider(phases, point.rate);
    }
    best.give(io);
}
