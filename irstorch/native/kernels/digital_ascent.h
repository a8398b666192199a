// The search of optim/starts/digital_ascent.py.
// Mirrors: optim/starts/digital_ascent.py
#pragma once
#include "baseband.h"

// A digital precoder: its weights on the TX's basis, and its projection on that.
template <class T>
struct Precoder {
    Complexes<T> weights, projection;

    static Precoder of(const Bound& bound, Complexes<T> weights) {
        auto projection = bound.tx.overlap(weights);
        return Precoder{std::move(weights), std::move(projection)}.normalised();
    }

    Precoder normalised() const {
        T scale = inverse_root_or_zero(inner(weights, projection));
        return {scaled(weights, scale), scaled(projection, scale)};
    }

    Precoder moved(const Precoder& pull, const T& step, const Precoder& before, const T& momentum) const {
        auto part = [&](Complexes<T> Precoder::* which) {
            const Complexes<T>&now = this->*which, &to = pull.*which, &last = before.*which;
            return tabulate(now.rows, now.columns, [&](int i, int j) {
                return now(i, j) + (to(i, j) - now(i, j)) * step + (now(i, j) - last(i, j)) * momentum;
            });
        };
        return Precoder{part(&Precoder::weights), part(&Precoder::projection)}.normalised();
    }
};

// What one subcarrier receives. `root * root^H` is the inverse of `floor I + Y^H Y`.
template <class T>
struct Reception {
    Complexes<T> sent, received, root;
    T floor;

    Reception(const Bound& bound, const Core<T>& core, int k, const Precoder<T>& precoder, const T& noise)
        : sent(core.apply(k, precoder.projection)), received(bound.rx.overlap(sent)), floor(noise) {
        auto covariance = sent.H() * received;
        for (int n = 0; n < sent.columns; ++n) floor += covariance(n, n).re * 3e-6f;
        for (int n = 0; n < sent.columns; ++n) covariance(n, n).re += floor;
        root = inverse_root(std::move(covariance));
    }
};

// The rate's gradient in the coupling, up to a scale; and its gradient in the precoder, at unit power.
template <class T>
std::pair<Complexes<T>, Precoder<T>> gradients(const Bound& bound, const Core<T>& core,
                                           const Precoder<T>& precoder, const T& log_inflation) {
    auto coupling = bound.no_coupling<T>();
    auto weights = zeros<Complex<T>>(precoder.weights.rows, precoder.weights.columns);
    T noise = exp(-log_inflation);
    Real level{};
    for (int k = 0; k < bound.subcarriers; ++k) {
        Reception<T> own(bound, core, k, precoder, noise);
        auto filters = own.received * (own.root * own.root.H());
        for (int i = 0; i < filters.size(); ++i) level += inner(value(own.sent[i]), value(filters[i]));
        core.add_gradient(coupling, k, precoder.projection, filters);
        weights += core.adjoint(k, filters);
    }
    Real scale = inverse_or_zero(level);
    return {scaled(coupling, scale), Precoder<T>::of(bound, scaled(weights, scale))};
}

template <class T>
Precoder<T> first_precoder(const Bound& bound, const Core<T>& core, const Complexes<T>& chirps) {
    Complexes<T> received = bound.rx.project(chirps), weights = core.adjoint(0, received);
    for (int k = 1; k < bound.subcarriers; ++k) weights += core.adjoint(k, received);
    Real top{};
    for (int i = 0; i < weights.size(); ++i)
        top = larger(top, abs(value(weights[i].re)) + abs(value(weights[i].im)));
    auto precoder = Precoder<T>::of(bound, scaled(weights, inverse_or_zero(top)));
    auto product = precoder.weights.H() * precoder.projection;
    for (int n = 0; n < product.rows; ++n) product(n, n).re += splat(1e-5f);
    auto root = inverse_root(std::move(product));
    return Precoder<T>{precoder.weights * root, precoder.projection * root}.normalised();
}

// digital_ascent.digital_ascent
template <class T>
void digital_ascent(Exchange<T>& io) {
    enum StepSize { LOG_INFLATION, EXTRAPOLATION, LINEAR, MOMENTUM, BEAM_STEP, BEAM_MOMENTUM, FIELDS };
    const Bound& bound = io.template keep<Bound>(io);
    const int steps = io.size(), columns = io.size(), warm_up = io.size(0);
    const T first_step = splat(io.number());
    Complexes<T> irs = io.complexes(1, bound.irs.elements()), last = irs;
    Matrix<T> schedule = io.reals(steps, FIELDS);
    Core<T> core(bound, irs);
    auto precoder = first_precoder(bound, core, io.complexes(bound.rx.shape.elements(), columns));
    for (int step = 0; step < warm_up; ++step)
        precoder = precoder.moved(gradients(bound, core, precoder, schedule(0, LOG_INFLATION)).second,
                                  first_step, precoder, T{});
    auto before = precoder;
    for (int step = 0; step < steps; ++step) {
        const T* size = &schedule(step, 0);
        auto [coupling, pull] = gradients(bound, core, precoder, size[LOG_INFLATION]);
        auto gradient = bound.spread(coupling);
        T scale = inverse_root_or_zero(energy(gradient) / float(irs.size()));
        T ahead = size[EXTRAPOLATION] + 1.f, stay = size[MOMENTUM] - size[EXTRAPOLATION];
        for (int i = 0; i < irs.size(); ++i) {
            Complex<T> slope = gradient[i] * scale, aim = unit(slope + irs[i] * 0.01f);
            last[i] = unit(aim * ahead + slope * size[LINEAR] + irs[i] * stay - last[i] * size[MOMENTUM]);
        }
        std::swap(irs, last);
        before = std::exchange(precoder, precoder.moved(pull, size[BEAM_STEP], before, size[BEAM_MOMENTUM]));
        core = Core<T>(bound, irs);
    }
    T nats{};
    Complexes<Real> combiner(bound.subcarriers * columns, bound.rx.coordinates());
    for (int k = 0; k < bound.subcarriers; ++k) {
        Reception<T> own(bound, core, k, precoder, T(splat(1)));
        for (int n = 0; n < columns; ++n) nats += log(own.root(n, n).re) * -2.f;
        nats += log(own.floor) * float(1 - columns);
        set_rows(combiner, k, values(own.root).T() * values(own.sent).T());
    }
    io.give(irs), io.give(nats / (float(bound.subcarriers) * LN2));
    io.give(bound.tx.expand(values(precoder.weights))), io.give(bound.rx.expand(combiner.T()));
}
