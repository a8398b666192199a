// A channel of paths as a system's arrays see it: the counterpart of physics/_bound_paths.py.
#pragma once
#include <cmath>

#include "exchange.h"
#include "linalg.h"

struct Shape {
    int across, down;
    int elements() const { return across * down; }
};

// Radians from one element to the next.
struct Direction {
    Real across, down;
};

inline Direction where(Mask mask, const Direction& yes, const Direction& no) {
    return {where(mask, yes.across, no.across), where(mask, yes.down, no.down)};
}

// Row l is exp(1j * step(l) * (start + n)). Every eighth entry is computed anew, so that no error builds up.
template <class Step>
Complexes<Real> ramps(int count, int length, float start, Step step) {
    Complexes<Real> result(count, length);
    for (int l = 0; l < count; ++l) {
        Complex<Real> turn = cis(step(l));
        for (int n = 0; n < length; ++n)
            result(l, n) = n % 8 ? result(l, n - 1) * turn : cis(step(l) * (start + float(n)));
    }
    return result;
}

// The responses of an array in several directions, as the two factors of a Kronecker product.
struct Responses {
    Complexes<Real> across, down;

    Responses(Shape shape, const Matrix<Direction>& to)
        : across(ramps(to.size(), shape.across, 0, [&](int l) { return to[l].across; })),
          down(ramps(to.size(), shape.down, 0, [&](int l) { return to[l].down; })) {}

    Complexes<Real> rows() const {
        Complexes<Real> result(across.rows, across.columns * down.columns);
        Complex<Real>* next = result.data;
        for (int l = 0; l < across.rows; ++l)
            for (int h = 0; h < across.columns; ++h)
                for (int v = 0; v < down.columns; ++v) *next++ = across(l, h) * down(l, v);
        return result;
    }
};

template <class E>
Matrix<E> joined(const Matrix<E>& a, const Matrix<E>& b) {
    return tabulate(1, a.size() + b.size(),
                    [&](int, int l) { return l < a.size() ? a[l] : b[l - a.size()]; });
}

// The paths that touch one end, direct ones first.
class Aperture {
  public:
    Shape shape;
    int chains;
    Matrix<Direction> directions;
    Matrix<Mask> real;  // false for padding

    int paths() const { return directions.size(); }

    // [N, L]
    View<Complex<Real>> basis() const {
        if (!rows_.data) rows_ = Responses(shape, directions).rows();
        return rows_.T();
    }

    const Complexes<Real>& gram() const {
        if (!gram_.data) {
            Responses r(shape, directions);
            auto across = r.across.conjugate() * r.across.T(), down = r.down.conjugate() * r.down.T();
            gram_ = tabulate(paths(), paths(), [&](int i, int j) { return across(i, j) * down(i, j); });
        }
        return gram_;
    }

  private:
    mutable Complexes<Real> rows_, gram_;
};

// The linear map from the IRS's coefficients to the coupling of each path in with each path out. Along the
// vertical side, elements are paired about the centre, which leaves real factors and halves the work.
class Surface {
  public:
    Surface(Shape shape, const Matrix<Direction>& in, const Matrix<Direction>& out)
        : shape_(shape),
          in_(in.size()),
          out_(out.size()),
          even_((shape.down + 1) / 2),
          down_(in_ * out_, shape.down),
          across_(in_ * out_, shape.across) {
        float centre = float(shape.down - 1) / 2;
        auto factors = [&](const Matrix<Direction>& to) {
            auto down = ramps(to.size(), even_, -centre, [&](int l) { return to[l].down; });
            auto across = ramps(to.size(), shape.across, 0, [&](int l) { return to[l].across; });
            return std::pair(down, tabulate(to.size(), shape.across,
                                            [&](int l, int h) { return across(l, h) * conj(down(l, 0)); }));
        };
        auto [in_down, in_across] = factors(in);
        auto [out_down, out_across] = factors(out);
        for (int m = 0, pair = 0; m < out_; ++m)
            for (int j = 0; j < in_; ++j, ++pair) {
                for (int v = 0; v < even_; ++v) {
                    Complex<Real> turn = in_down(j, v) * conj(out_down(m, v));
                    down_(pair, shape.down - 1 - v) = turn.im, down_(pair, v) = turn.re;
                }
                for (int h = 0; h < shape.across; ++h)
                    across_(pair, h) = in_across(j, h) * conj(out_across(m, h));
            }
    }

    // [1, M] to [out, in]
    template <class T>
    Complexes<T> couple(const Complexes<T>& irs) const {
        return linear(irs, [this](auto& x) { return forward(x); }, [this](auto&& x) { return adjoint(x); });
    }

    template <class T>
    Complexes<T> spread(const Complexes<T>& coupling) const {
        return linear(
            coupling, [this](auto& x) { return adjoint(x); }, [this](auto&& x) { return forward(x); });
    }

  private:
    Complexes<Real> forward(const Complexes<Real>& irs) const {
        const int last = shape_.down - 1;
        auto folded = tabulate(shape_.down, shape_.across, [&](int v, int h) {
            const Complex<Real>&own = irs[h * shape_.down + v], &mirror = irs[h * shape_.down + last - v];
            return 2 * v == last ? own
                   : v < even_   ? own + mirror
                                 : Complex(own.im - mirror.im, mirror.re - own.re);
        });
        Complexes<Real> coupling(out_, in_);
        for (int first = 0; first < coupling.size(); first += PANEL) {
            auto columns = by_real(down_.some_rows(first, std::min(PANEL, coupling.size() - first)), folded);
            for (int n = 0; n < columns.rows; ++n) {
                Complex<Real> sum{};
                for (int h = 0; h < shape_.across; ++h) sum += across_(first + n, h) * columns(n, h);
                coupling[first + n] = sum;
            }
        }
        return coupling;
    }

    Complexes<Real> adjoint(const Complexes<Real>& coupling) const {
        Complexes<Real> irs(1, shape_.elements());
        for (int first = 0; first < shape_.across; first += 2) {
            auto columns =
                tabulate(coupling.size(), std::min(2, shape_.across - first),
                         [&](int pair, int h) { return coupling[pair] * conj(across_(pair, first + h)); });
            auto folded = by_real(down_.T(), columns);
            for (int h = 0; h < columns.columns; ++h)
                for (int v = 0, mirror = shape_.down - 1; v <= mirror; ++v, --mirror) {
                    Complex<Real> odd =
                        v == mirror ? Complex<Real>{} : Complex(folded(mirror, h).im, -folded(mirror, h).re);
                    irs[(first + h) * shape_.down + v] = folded(v, h) + odd;
                    irs[(first + h) * shape_.down + mirror] = folded(v, h) - odd;
                }
        }
        return irs;
    }

    static constexpr int PANEL = 4;
    Shape shape_;
    int in_, out_, even_;
    Matrix<Real> down_;
    Complexes<Real> across_;
};

struct Link {
    Complexes<Real> gain, by_subcarrier;  // [1, L] as given, and [K, L] scaled
    Matrix<Direction> departure, arrival;
    int paths() const { return gain.size(); }
};

class Paths {
  public:
    Shape irs;
    int streams, subcarriers, irs_bits, analog_bits;
    Real amplitude, scale;
    Link tr, ti, ir;
    Aperture tx, rx;

    // The order is that of BoundPaths._given.
    template <class T>
    explicit Paths(Exchange<T>& io) {
        for (Shape* shape : {&tx.shape, &rx.shape, &irs}) {
            *shape = {io.size(), io.size()};
            io.require(std::int64_t(shape->across) * shape->down <= 1 << 20);
        }
        tx.chains = io.size(), rx.chains = io.size();
        streams = io.size(1, std::min(tx.chains, rx.chains)), subcarriers = io.size();
        irs_bits = io.size(0, 16), analog_bits = io.size(0, 16);
        float per_antenna = io.number(), irs_across = io.number(), irs_down = io.number();
        float per_second = io.number();
        amplitude = io.template constant<Real>(1, 1)[0], scale = io.template constant<Real>(1, 1)[0];
        for (Link* link : {&tr, &ti, &ir}) {
            int count = io.size(1, 4096);
            link->gain = io.template constant<Complex<Real>>(1, count);
            for (Matrix<Direction>* end : {&link->departure, &link->arrival}) {
                auto azimuth = io.template constant<Real>(1, count),
                     zenith = io.template constant<Real>(1, count);
                const bool at_irs = end == &ti.arrival || end == &ir.departure;
                const float across = at_irs ? irs_across : per_antenna, down = at_irs ? irs_down : per_antenna;
                *end = tabulate(1, count, [&](int, int l) {
                    Complex<Real> tilt = cis(zenith[l]);
                    return Direction{cis(azimuth[l]).im * tilt.im * across, tilt.re * down};
                });
            }
            link->by_subcarrier = scaled(link->gain, link == &ir ? splat(1) : scale);
            if (subcarriers == 1) continue;
            auto delay = io.template constant<Real>(1, count);
            link->by_subcarrier = tabulate(subcarriers, count, [&](int k, int l) {
                return link->by_subcarrier[l] * cis(per_second * delay[l] * (float(k) / float(subcarriers)));
            });
        }
        auto real = [](const Complex<Real>& gain) { return (gain.re != 0) | (gain.im != 0); };
        tx.directions = joined(tr.departure, ti.departure), tx.real = each(joined(tr.gain, ti.gain), real);
        rx.directions = joined(tr.arrival, ir.arrival), rx.real = each(joined(tr.gain, ir.gain), real);
    }

    const Surface& surface() const {
        if (!surface_) surface_ = std::make_unique<Surface>(irs, ti.arrival, ir.departure);
        return *surface_;
    }

  private:
    mutable std::unique_ptr<Surface> surface_;
};

// The middle factor G[k] of H[k] = rx.basis * G[k] * tx.basis^H, under fixed IRS coefficients.
template <class T>
class Core {
  public:
    Core(const Paths& paths, const Complexes<T>& irs)
        : paths_(&paths), coupling_(paths.surface().couple(irs)) {}

    // G[k] * weights
    Complexes<T> apply(int k, const Complexes<T>& weights) const {
        return through<false>(k, weights, paths_->ti, coupling_, paths_->ir);
    }

    // G[k]^H * weights
    Complexes<T> adjoint(int k, const Complexes<T>& weights) const {
        return through<true>(k, weights, paths_->ir, coupling_.H(), paths_->ti);
    }

    // What a gradient in apply(k, weights) means for the coupling.
    Complexes<T> coupling_gradient(int k, const Complexes<T>& weights, const Complexes<T>& gradient) const {
        return reflected<true>(k, gradient, paths_->ir) * reflected<false>(k, weights, paths_->ti).H();
    }

  private:
    template <bool BACK>
    static Complex<Real> gain(const Link& link, int k, int l) {
        return BACK ? conj(link.by_subcarrier(k, l)) : link.by_subcarrier(k, l);
    }

    template <bool BACK>
    Complexes<T> reflected(int k, const Complexes<T>& weights, const Link& link) const {
        const int direct = paths_->tr.paths();
        return tabulate(link.paths(), weights.columns,
                        [&](int l, int n) { return weights(direct + l, n) * gain<BACK>(link, k, l); });
    }

    template <bool BACK>
    Complexes<T> through(int k, const Complexes<T>& weights, const Link& in, View<Complex<T>> coupling,
                         const Link& out) const {
        const int direct = paths_->tr.paths();
        auto leaving = coupling * reflected<BACK>(k, weights, in);
        return tabulate(direct + out.paths(), weights.columns, [&](int l, int n) {
            return l < direct ? weights(l, n) * gain<BACK>(paths_->tr, k, l)
                              : leaving(l - direct, n) * gain<BACK>(out, k, l - direct);
        });
    }

    const Paths* paths_;
    Complexes<T> coupling_;
};

// Each entry's place from 0 in descending order. A tie goes to the earlier.
template <class Ahead>
Matrix<Mask> places(int count, Ahead ahead) {
    auto result = tabulate(1, count, [](int, int) { return Mask{}; });
    for (int i = 0; i < count; ++i)
        for (int j = i + 1; j < count; ++j) {
            Mask later_wins = ahead(j, i);  // true is -1
            result[i] -= later_wins, result[j] += 1 + later_wins;
        }
    return result;
}

// The entry at a place, or zero if there is none.
template <class E>
E at_place(const Matrix<E>& entries, const Matrix<Mask>& place, int wanted) {
    E found{};
    for (int l = 0; l < entries.size(); ++l) found = where(place[l] == wanted, entries[l], found);
    return found;
}
