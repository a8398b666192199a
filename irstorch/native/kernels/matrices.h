// The parts of a channel of matrices: see physics/bound/on_matrices.py.
// Mirrors: physics/bound/on_matrices.py
#pragma once
#include "paths.h"

// The three links, each with its subcarriers one below the other.
class Matrices {
  public:
    Complexes<Real> tr;
    int receiving = 0;  // RX antennas

    Matrices() = default;

    template <class T>
    Matrices(Exchange<T>& io, int subcarriers, int sending, int receiving, int elements)
        : receiving(receiving) {
        io.require(std::int64_t(subcarriers) * std::max(receiving, elements) <= 1 << 24);
        tr = io.template constant<Complex<Real>>(subcarriers * receiving, sending);
        ti_ = io.template constant<Complex<Real>>(subcarriers * elements, sending);
        ir_ = io.template constant<Complex<Real>>(subcarriers * receiving, elements);
    }

    // From paths. H_ti stays in its factors, since it is the one large matrix.
    Matrices(const Link& direct, const Link& in, const Link& out, Shape tx, Shape rx, Shape irs)
        : receiving(rx.elements()),
          in_gains_(in.by_subcarrier),
          leaving_(Responses(tx, in.departure).rows()),
          arriving_(std::make_shared<Responses>(irs, in.arrival)) {
        auto received = [&](const Link& link) {
            auto responses = Responses(rx, link.arrival).rows();
            return tabulate(link.by_subcarrier.rows * receiving, link.paths(), [&](int i, int l) {
                return responses(l, i % receiving) * link.by_subcarrier(i / receiving, l);
            });
        };
        tr = Responses(tx, direct.departure).combined(received(direct));
        ir_ = Responses(irs, out.departure).combined(received(out));
    }

    // From the [1, M] coefficients to H_ir[k] diag(irs) H_ti[k], shaped as `tr` is.
    Complexes<Real> forward(const Complexes<Real>& irs) const {
        Complexes<Real> reflected(tr.rows, tr.columns);
        for (int k = 0; k < tr.rows / receiving; ++k) {
            auto out =
                tabulate(receiving, irs.size(),
                         [&](int r, int m) { return ir_(k * receiving + r, m) * irs[m]; });
            set_rows(reflected, k,
                     arriving_ ? with_gains<false>(k, arriving_->gathered(out)) * leaving_.conjugate()
                               : out * ti(k));
        }
        return reflected;
    }

    Complexes<Real> adjoint(const Complexes<Real>& reflected) const {
        Complexes<Real> irs;
        for (int k = 0; k < tr.rows / receiving; ++k) {
            auto own = reflected.some_rows(k * receiving, receiving);
            auto back =
                arriving_ ? arriving_->combined(with_gains<true>(k, own * leaving_.T())) : own * ti(k).H();
            accumulate(irs, tabulate(1, back.columns,
                                     [in = back.some_rows(0, receiving),
                                      out = ir_.some_rows(k * receiving, receiving)](int, int m) {
                                         Complex<Real> sum = in.stored(0, m) * conj(out.stored(0, m));
                                         for (int r = 1; r < in.rows; ++r)
                                             sum += in.stored(r, m) * conj(out.stored(r, m));
                                         return sum;
                                     }));
        }
        return irs;
    }

  private:
    View<Complex<Real>> ti(int k) const { return ti_.some_rows(k * ir_.columns, ir_.columns); }

    template <bool BACK>
    Complexes<Real> with_gains(int k, const Complexes<Real>& by_path) const {
        return tabulate(by_path.rows, by_path.columns, [&](int r, int l) {
            return by_path(r, l) * (BACK ? conj(in_gains_(k, l)) : in_gains_(k, l));
        });
    }

    Complexes<Real> ti_, ir_, in_gains_, leaving_;
    std::shared_ptr<Responses> arriving_;
};
