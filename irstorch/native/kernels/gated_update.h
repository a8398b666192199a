// gated_change of layers/refiners/gated_update.py, which needs no channel.
// Mirrors: layers/refiners/gated_update.py
#pragma once
#include "exchange.h"

// These have a slope of their own, so that each takes one entry of a tape.
template <class T>
T with_slope(Real result, [[maybe_unused]] const T& x, [[maybe_unused]] Real slope) {
    if constexpr (RECORDS<T>) return derived(result, x, slope);
    else return result;
}

template <class T>
T magnitude(const T& x) {
    return with_slope(abs(value(x)), x,
                      where(value(x) > 0, splat(1), where(value(x) < 0, splat(-1), Real{})));
}

template <class T>
T softsign(const T& x) {
    Real inverse = 1 / (1 + abs(value(x)));
    return with_slope(value(x) * inverse, x, inverse * inverse);
}

template <class T>
T tanh_of(const T& x) {
    Real result = 1 - 2 / (exp(2 * value(x)) + 1);
    return with_slope(result, x, 1 - result * result);
}

template <class T>
T rectified_sum(const T& a, const T& b) {
    Real sum = value(a) + value(b), slope = where(sum <= 0, Real{}, splat(1));
    if constexpr (RECORDS<T>) return derived(sum * slope, a + b, slope);
    else return where(sum <= 0, Real{}, sum);
}

template <class T>
void gated_change(Exchange<T>& io) {
    constexpr int OWN = 5, SHARED = 8, GATES = 4, AT_ONCE = RECORDS<T> ? 64 : 8;
    const int groups = io.size(), elements = io.size(), hidden = io.size(), extra = io.size(0),
              on_grid = io.size(0, 1);
    auto step = io.reals(groups, elements), previous = io.reals(groups, elements),
         error = io.reals(on_grid * groups, elements);
    auto pull = io.complexes(groups, elements);
    auto weight = io.reals(groups, 1), facts = io.reals(1, 2);
    auto own = io.reals(hidden, OWN), shared = io.reals(hidden, SHARED), bias = io.reals(1, hidden);
    auto out = io.reals(GATES + extra, hidden), out_bias = io.reals(1, GATES + extra),
         patterns = io.reals(extra, elements);
    Matrix<T> change(groups, elements), features(elements, OWN), along(1, elements);
    for (int g = 0; g < groups; ++g) {
        auto means = zeros<T>(1, SHARED);
        for (int i = 0; i < elements; ++i) {
            along[i] = softsign(pull(g, i).im);
            const T row[OWN] = {magnitude(step(g, i)), magnitude(along[i]), softsign(pull(g, i).re),
                                tanh_of(step(g, i) * previous(g, i) * 4.f), weight[g]};
            for (int n = 0; n < OWN; ++n) means[n] += features(i, n) = row[n];
            means[OWN] += step(g, i) * step(g, i);
        }
        means = scaled(means, 1 / float(elements));
        means[OWN] = log(means[OWN] + 1e-6f) * 0.25f, means[OWN + 1] = facts[0], means[OWN + 2] = facts[1];
        auto context = means * shared.T() + bias, amounts = zeros<T>(1, extra);
        for (int first = 0; first < elements; first += AT_ONCE) {
            auto inside = features.some_rows(first, std::min(AT_ONCE, elements - first)) * own.T();
            for (int n = 0; n < inside.rows; ++n)
                for (int h = 0; h < hidden; ++h) inside(n, h) = rectified_sum(inside(n, h), context[h]);
            auto gates = inside * out.T();
            for (int n = 0, i = first; n < gates.rows; ++n, ++i) {
                auto gate = [&](int which) { return gates(n, which) + out_bias[which]; };
                change(g, i) = gate(0) * step(g, i) + gate(1) * along[i] + gate(2) * previous(g, i);
                if (on_grid) change(g, i) += gate(3) * error(g, i);
                for (int p = 0; p < extra; ++p) amounts[p] += gate(GATES + p);
            }
        }
        auto added = scaled(amounts, 1 / float(elements)) * patterns;
        for (int i = 0; extra && i < elements; ++i) change(g, i) += added[i];
    }
    io.give(change);
}
