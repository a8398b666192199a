// The parts of a channel of matrices: see physics/_bound_dense.py.
#pragma once
#include "exchange.h"

// The three links, each with its subcarriers one below the other.
struct Matrices {
    Complexes<Real> tr, ti, ir;
    int subcarriers = 0, sending = 0, hearing = 0, elements = 0;

    Matrices() = default;

    template <class T>
    Matrices(Exchange<T>& io, int subcarriers, int sending, int hearing, int elements)
        : subcarriers(subcarriers), sending(sending), hearing(hearing), elements(elements) {
        io.require(std::int64_t(subcarriers) * std::max(hearing, elements) <= 1 << 24);
        tr = io.template constant<Complex<Real>>(subcarriers * hearing, sending);
        ti = io.template constant<Complex<Real>>(subcarriers * elements, sending);
        ir = io.template constant<Complex<Real>>(subcarriers * hearing, elements);
    }

    // From the [1, M] coefficients to H_ir[k] diag(irs) H_ti[k], shaped as `tr` is.
    Complexes<Real> forward(const Complexes<Real>& irs) const {
        Complexes<Real> reflected(tr.rows, sending);
        for (int k = 0; k < subcarriers; ++k) {
            auto out = tabulate(hearing, elements, [&](int r, int m) { return ir(k * hearing + r, m) * irs[m]; });
            set_rows(reflected, k, out * ti.some_rows(k * elements, elements));
        }
        return reflected;
    }

    Complexes<Real> adjoint(const Complexes<Real>& reflected) const {
        auto irs = zeros<Complex<Real>>(1, elements);
        for (int k = 0; k < subcarriers; ++k) {
            auto back = reflected.some_rows(k * hearing, hearing) * ti.some_rows(k * elements, elements).H();
            for (int r = 0; r < hearing; ++r)
                for (int m = 0; m < elements; ++m) irs[m] += back(r, m) * conj(ir(k * hearing + r, m));
        }
        return irs;
    }
};
