// fit_phases of stages/analog/factorization.py, which needs no channel.
// Mirrors: stages/analog/factorization.py
#pragma once
#include <cmath>

#include "exchange.h"
#include "linalg.h"

inline Complexes<Real> unit_row(const Complexes<Real>& row) {
    return scaled(row, inverse_root_or_zero(energy(row)));
}

inline Complexes<Real> greedy_beams(Complexes<Real> rest, const Complexes<Real>& spare, int aiming_steps) {
    Complexes<Real> beams(spare.rows, spare.columns), basis(spare.rows, spare.columns);
    for (int n = 0; n < beams.rows; ++n) {
        auto beam = copied(rest.row(0));
        Real strongest = energy(beam);
        for (int i = 1; i < rest.rows; ++i) {
            Real own = energy(rest.row(i));
            beam = where(own > strongest, copied(rest.row(i)), beam), strongest = larger(strongest, own);
        }
        for (int step = 0; step < aiming_steps; ++step) {
            auto aim = unit_row(beam * rest.H()) * rest;
            beam = tabulate(1, aim.size(), [&](int, int i) { return unit((aim[i] + spare(n, i)) * 1e3f); });
        }
        auto added = unit_row(beam - (beam * basis.some_rows(0, n).H()) * basis.some_rows(0, n));
        for (int i = 0; i < beam.size(); ++i) beams(n, i) = beam[i], basis(n, i) = added[i];
        rest = rest - (rest * added.H()) * added;
    }
    return beams;
}

inline void sweep_chains(Complexes<Real>& beams, const Complexes<Real>& rows) {
    const float elements = float(beams.columns), root = std::sqrt(elements);
    auto white =
        inverse_root(beams * beams.H() + scaled(identity<Real>(beams.rows, beams.rows), 1e-4f * elements));
    auto baseband = scaled(rows * beams.H() * white * white.H(), root);
    auto load = baseband.H() * baseband;
    auto error = scaled(baseband.H() * rows, root) - load * beams;
    for (int n = 0; n < beams.rows; ++n) {
        Real step = 1.3f / (load(n, n).re + 1e-4f);
        for (int i = 0; i < beams.columns; ++i) {
            Complex<Real> moved = unit(beams(n, i) + error(n, i) * step), change = moved - beams(n, i);
            beams(n, i) = moved;
            for (int m = n + 1; m < beams.rows; ++m) error(m, i) = error(m, i) - load(m, n) * change;
        }
    }
}

inline void fit_phases(Exchange<Real>& io) {
    const int elements = io.size(), columns = io.size(), chains = io.size();
    const int aiming_steps = io.size(), sweeps = io.size();
    auto rows = unit_row(copied(io.complexes(elements, columns).T()));
    auto beams = greedy_beams(rows, io.complexes(chains, elements), aiming_steps);
    for (int sweep = 0; sweep < sweeps; ++sweep) sweep_chains(beams, rows);
    auto phases = each(beams, [](const Complex<Real>& z) { return angle(z); });
    io.give(tabulate(elements, chains, [&](int i, int n) { return phases(n, i) - phases(n, 0); }));
}
