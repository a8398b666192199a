// A channel as the kernels see it, of paths or of matrices: the counterpart of physics/bound/single_user.py.
// Mirrors: physics/bound/single_user.py physics/bound/factors.py numerics/acceleration.py
#pragma once
#include "matrices.h"

// The map between one end's antennas and the coordinates in which the channel is held. These are the paths
// that touch this end, direct ones first; for matrices, which have no directions, the antennas themselves.
class Aperture {
  public:
    Shape shape;
    int chains;
    Matrix<Direction> directions;
    Matrix<Mask> real;  // false for padding

    int paths() const { return directions.size(); }
    int coordinates() const { return paths() ? paths() : shape.elements(); }

    // [N, L]
    View<Complex<Real>> basis() const {
        if (!rows_.data) rows_ = Responses(shape, directions).rows();
        return rows_.T();
    }

    const Matrix<Centred>& responses() const {
        if (!centred_.data) centred_ = centred(shape, directions);
        return centred_;
    }

    // Of the centred responses.
    Matrix<Real> real_gram() const {
        const auto& all = responses();
        Matrix<Real> result(paths(), paths());
        for (int i = 0; i < paths(); ++i)
            for (int j = i; j < paths(); ++j) result(j, i) = result(i, j) = all[i].inner(all[j], shape);
        return result;
    }

    const Complexes<Real>& gram() const {
        if (!gram_.data)
            gram_ = tabulate(paths(), paths(), [&, real = real_gram()](int i, int j) {
                return conj(centred_[i].centre) * centred_[j].centre * real(i, j);
            });
        return gram_;
    }

    template <class E>
    Matrix<E> project(const View<E>& beams) const {
        if (!paths()) return copied(beams);
        if constexpr (IS_PLAIN<E>)
            if (!rows_.data && shape.down > 2) return projected(shape, directions, beams);
        return basis().H() * beams;
    }

    template <class E>
    Matrix<E> expand(const View<E>& weights) const {
        return paths() ? basis() * weights : copied(weights);
    }

    // project(expand(weights))
    template <class E>
    Matrix<E> overlap(const View<E>& weights) const {
        return paths() ? gram() * weights : copied(weights);
    }

    void meet(const Link& direct, const Link& hop, Matrix<Direction> Link::* end) {
        auto joined = [](const auto& a, const auto& b) {
            return tabulate(1, a.size() + b.size(),
                            [&](int, int l) { return l < a.size() ? a[l] : b[l - a.size()]; });
        };
        directions = joined(direct.*end, hop.*end);
        real = each(joined(direct.gain, hop.gain),
                    [](const Complex<Real>& z) { return (z.re != 0) | (z.im != 0); });
    }

  private:
    mutable Complexes<Real> rows_, gram_;
    mutable Matrix<Centred> centred_;
};

// The IRS enters linearly, through a `coupling`: of each path in with each path out, or for matrices of each
// TX antenna with each RX antenna on each subcarrier.
class Bound {
  public:
    Shape irs;
    int streams, subcarriers, irs_bits, analog_bits;
    bool has_paths;
    Real amplitude, scale;
    Aperture tx, rx;
    Link tr, ti, ir;
    Matrices matrices;

    // The order is that of BoundChannel._given_with. Unless a kernel `needs_paths`, those to an RX with few
    // antennas become matrices, which then cost a fraction.
    template <class T>
    explicit Bound(Exchange<T>& io, bool needs_paths = false) {
        for (Shape* shape : {&tx.shape, &rx.shape, &irs}) {
            *shape = {io.size(), io.size()};
            io.require(std::int64_t(shape->across) * shape->down <= 1 << 20);
        }
        tx.chains = io.size(), rx.chains = io.size();
        streams = io.size(1, std::min(tx.chains, rx.chains)), subcarriers = io.size();
        irs_bits = io.size(0, 16), analog_bits = io.size(0, 16), has_paths = io.size(0, 1);
        amplitude = io.template constant<Real>(1, 1)[0], scale = io.template constant<Real>(1, 1)[0];
        io.require(has_paths || !needs_paths);
        if (!has_paths) {
            matrices = Matrices(io, subcarriers, tx.shape.elements(), rx.shape.elements(), irs.elements());
            return;
        }
        const float per_antenna = io.number();
        const Pitch antennas{per_antenna, per_antenna}, elements{io.number(), io.number()};
        const float per_second = io.number();
        tr = Link::read(io, {antennas, antennas}, scale, subcarriers, per_second);
        ti = Link::read(io, {antennas, elements}, scale, subcarriers, per_second);
        ir = Link::read(io, {elements, antennas}, splat(1), subcarriers, per_second);
        has_paths = needs_paths || 2 * std::int64_t(subcarriers) * rx.shape.elements() > ir.paths();
        if (!has_paths) matrices = Matrices(tr, ti, ir, tx.shape, rx.shape, irs);
        else tx.meet(tr, ti, &Link::departure), rx.meet(tr, ir, &Link::arrival);
    }

    bool shaped_as(const Bound& other) const {
        auto sizes = [](const Bound& x) {
            return std::array{x.irs.elements(), x.tx.shape.elements(), x.rx.shape.elements(),
                              x.tx.chains,      x.rx.chains,           x.streams,
                              x.subcarriers};
        };
        return sizes(*this) == sizes(other);
    }

    // [1, M] coefficients to their coupling.
    template <class T>
    Complexes<T> couple(const Complexes<T>& irs) const {
        return linear(irs, [this](auto& x) { return forward(x); }, [this](auto&& x) { return adjoint(x); });
    }

    // Its adjoint.
    template <class T>
    Complexes<T> spread(const Complexes<T>& coupling) const {
        return linear(
            coupling, [this](auto& x) { return adjoint(x); }, [this](auto&& x) { return forward(x); });
    }

    template <class T>
    Complexes<T> no_coupling() const {
        return has_paths ? zeros<Complex<T>>(ir.paths(), ti.paths())
                         : zeros<Complex<T>>(matrices.tr.rows, matrices.tr.columns);
    }

  private:
    Complexes<Real> forward(const Complexes<Real>& irs) const {
        return has_paths ? surface().forward(irs) : matrices.forward(irs);
    }

    Complexes<Real> adjoint(const Complexes<Real>& coupling) const {
        return has_paths ? surface().adjoint(coupling) : matrices.adjoint(coupling);
    }

    const PathSurface& surface() const {
        if (!surface_) surface_ = std::make_unique<PathSurface>(irs, ti.arrival, ir.departure);
        return *surface_;
    }

    mutable std::unique_ptr<PathSurface> surface_;
};

// The middle factor G[k] of H[k] = rx.basis * G[k] * tx.basis^H, under fixed IRS coefficients.
template <class T>
class Core {
  public:
    Core(const Bound& bound, const Complexes<T>& irs) : bound_(&bound), coupling_(bound.couple(irs)) {
        for (int i = 0; i < bound.matrices.tr.size(); ++i) coupling_[i] += bound.matrices.tr[i];
    }

    // Under the IRS whose phases advance by `ramp`, for a channel of paths.
    Core(const Bound& bound, const Direction& ramp) : bound_(&bound) {
        auto leaving = each(bound.ir.departure, [&](const Direction& to) {
            return Centred(bound.irs, {to.across - ramp.across, to.down - ramp.down});
        });
        coupling_ = overlaps(bound.irs, leaving, centred(bound.irs, bound.ti.arrival));
    }

    // G[k] between the centred responses: the gains of the direct paths, and the block of the reflected ones.
    std::pair<Complexes<T>, Complexes<T>> centred_blocks(int k) const {
        const Bound& bound = *bound_;
        const auto &tx = bound.tx.responses(), &rx = bound.rx.responses();
        const int direct = bound.tr.paths();
        auto in = tabulate(1, bound.ti.paths(), [&](int, int j) {
            return gain<false>(bound.ti, k, j) * conj(tx[direct + j].centre);
        });
        auto out = tabulate(1, bound.ir.paths(),
                            [&](int, int m) { return gain<false>(bound.ir, k, m) * rx[direct + m].centre; });
        return {
            tabulate(
                1, direct,
                [&](int, int l) { return gain<false>(bound.tr, k, l) * rx[l].centre * conj(tx[l].centre); }),
            tabulate(out.size(), in.size(), [&](int m, int j) { return out[m] * coupling_(m, j) * in[j]; })};
    }

    // G[k] * weights
    Complexes<T> apply(int k, const Complexes<T>& weights) const {
        if (!bound_->has_paths) return total(k) * weights;
        return through<false>(k, weights, bound_->ti, coupling_, bound_->ir);
    }

    // G[k]^H * weights
    Complexes<T> adjoint(int k, const Complexes<T>& weights) const {
        if (!bound_->has_paths) return total(k).H() * weights;
        return through<true>(k, weights, bound_->ir, coupling_.H(), bound_->ti);
    }

    // Add to `sum` what a gradient in apply(k, weights) means for the coupling.
    void add_gradient(Complexes<T>& sum, int k, const Complexes<T>& weights,
                      const Complexes<T>& gradient) const {
        if (!bound_->has_paths) set_rows(sum, k, gradient * weights.H());
        else sum += reflected<true>(k, gradient, bound_->ir) * reflected<false>(k, weights, bound_->ti).H();
    }

    // For matrices, H[k] itself.
    View<Complex<T>> total(int k) const {
        return coupling_.some_rows(k * bound_->matrices.receiving, bound_->matrices.receiving);
    }

  private:
    template <bool BACK>
    static Complex<Real> gain(const Link& link, int k, int l) {
        return BACK ? conj(link.by_subcarrier(k, l)) : link.by_subcarrier(k, l);
    }

    template <bool BACK>
    Complexes<T> reflected(int k, const Complexes<T>& weights, const Link& link) const {
        const int direct = bound_->tr.paths();
        return tabulate(link.paths(), weights.columns,
                        [&](int l, int n) { return weights(direct + l, n) * gain<BACK>(link, k, l); });
    }

    template <bool BACK>
    Complexes<T> through(int k, const Complexes<T>& weights, const Link& in, View<Complex<T>> coupling,
                         const Link& out) const {
        const int direct = bound_->tr.paths();
        auto leaving = coupling * reflected<BACK>(k, weights, in);
        return tabulate(direct + out.paths(), weights.columns, [&](int l, int n) {
            return l < direct ? weights(l, n) * gain<BACK>(bound_->tr, k, l)
                              : leaving(l - direct, n) * gain<BACK>(out, k, l - direct);
        });
    }

    const Bound* bound_;
    Complexes<T> coupling_;  // for matrices, with the direct link added
};
