// The posterior table of pilots/bayes/posterior_table.py, which needs no channel.
// Mirrors: pilots/bayes/posterior_table.py
#pragma once
#include "paths.h"

inline void posterior(Exchange<Real>& io) {
    constexpr int PANEL = 8;
    const int arrivals = io.size(), departures = io.size(), slots = io.size(0), kept = io.size(1, arrivals);
    auto mixing = io.reals(2 * arrivals, 2 * slots), patterns = io.reals(2 * slots, departures);
    auto weights = io.reals(arrivals, slots), powers = io.reals(slots, departures);
    auto arrival_prior = io.reals(1, arrivals), departure_prior = io.reals(1, departures);
    auto overlaps = io.complexes(arrivals, arrivals);

    Matrix<Real> table(arrivals, departures), variances(arrivals, departures);
    Real top = splat(-INFINITE);
    for (int first = 0; first < departures; first += PANEL) {
        const int count = std::min(PANEL, departures - first);
        auto match = mixing * copied(patterns.T().some_rows(first, count).T());
        auto received = weights * copied(powers.T().some_rows(first, count).T());
        for (int a = 0; a < arrivals; ++a)
            for (int n = 0, d = first; n < count; ++n, ++d) {
                variances(a, d) = 1 / (received(a, n) + 1);
                table(a, d) = abs2(Complex(match(a, n), match(arrivals + a, n))) * variances(a, d);
                top = larger(table(a, d) + arrival_prior[a] + departure_prior[d], top);
            }
    }
    auto by_departure = zeros<Real>(1, departures), energies = by_departure,
         by_arrival = zeros<Real>(1, arrivals);
    Real total{};
    for (int a = 0; a < arrivals; ++a) {
        for (int d = 0; d < departures; ++d) {
            Real fit = table(a, d), score = fit + arrival_prior[a] + departure_prior[d];
            Real probability = table(a, d) = exp(larger(score - top, splat(-30))) * variances(a, d);
            by_departure[d] += probability, by_arrival[a] += probability,
                energies[d] += probability * variances(a, d) * (1 + fit);
        }
        total += by_arrival[a];
    }

    // The mean gain, from the likeliest arrivals alone.
    auto place = places(arrivals, [&](int a, int b) { return by_arrival[a] > by_arrival[b]; });
    auto row_at = [&](const auto& view, int rank) {
        auto row = copied(view.row(0));
        for (int a = 1; a < arrivals; ++a)
            if (Mask found = place[a] == rank; any(found))
                for (int i = 0; i < row.size(); ++i) row[i] = where(found, view.stored(a, i), row[i]);
        return row;
    };
    auto alike = row_at(overlaps, 0), mean = zeros<Complex<Real>>(1, departures);
    Real departure{};
    for (int rank = 0; rank < kept; ++rank) {
        auto probabilities = row_at(table, rank), variance = row_at(variances, rank);
        auto re = row_at(mixing, rank) * patterns,
             im = row_at(mixing.some_rows(arrivals, arrivals), rank) * patterns;
        Complex<Real> overlap = at_place(alike, place, rank);
        for (int d = 0; d < departures; ++d)
            mean[d] += overlap * Complex(re[d], im[d]) * (probabilities[d] * variance[d]);
        Real best = probabilities[0];
        for (int d = 1; !rank && d < departures; ++d)
            departure = where(probabilities[d] > best, splat(float(d)), departure),
            best = larger(best, probabilities[d]);
    }
    io.give(table), io.give(total), io.give(each(by_departure, [](Real x) { return x + 1e-30f; }));
    io.give(by_arrival), io.give(energies), io.give(mean), io.give(departure);
    io.give(row_at(tabulate(arrivals, 1, [](int a, int) { return splat(float(a)); }), 0));
}
