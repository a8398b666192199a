// The phases that an ascent moves, and the hardware that they set: see stages/phases.py.
// Mirrors: stages/phases.py numerics/phasors.py physics/analog.py physics/system.py
#pragma once
#include "bound.h"

// The IRS [M, 1], the precoder [Nt, chains] and the combiners [Nr, U * chains]; and for a group its baseband,
// as [K * U * chains, 2 * Ns] real and imaginary parts.
using Setting = std::vector<Matrix<Real>>;
enum Part { IRS, PRECODER, COMBINER, BASEBAND };

inline Setting read_phases(Exchange<Real>& io, const Bound& bound, int users) {
    Setting phases;
    phases.push_back(io.reals(bound.irs.elements(), 1));
    phases.push_back(io.reals(bound.tx.shape.elements(), bound.tx.chains));
    phases.push_back(io.reals(bound.rx.shape.elements(), users * bound.rx.chains));
    return phases;
}

inline int bits_of(const Bound& bound, int part) { return part == IRS ? bound.irs_bits : bound.analog_bits; }

inline Complexes<Real> irs_from(const Setting& phases, const Bound& bound) {
    return tabulate(1, phases[IRS].rows,
                    [&](int, int m) { return cis(quantize(phases[IRS][m], bound.irs_bits)); });
}

// The precoder, or the combiner of one user.
inline Complexes<Real> beams_from(const Setting& phases, const Bound& bound, Part part, int user = 0) {
    const Aperture& end = part == PRECODER ? bound.tx : bound.rx;
    const float modulus = 1 / std::sqrt(float(end.shape.elements()));
    return tabulate(end.shape.elements(), end.chains, [&](int i, int n) {
        return cis(quantize(phases[part](i, user * end.chains + n), bound.analog_bits)) * modulus;
    });
}
