// The parts of a channel of paths, as a system's arrays see them: see physics/bound/on_paths.py.
// Mirrors: physics/bound/on_paths.py physics/propagation/paths.py
#pragma once
#include <array>
#include <cmath>
#include <tuple>

#include "exchange.h"
#include "linalg.h"

struct Shape {
    int across, down;
    int elements() const { return across * down; }
};

struct Pitch {
    float across, down;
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
    auto turns = tabulate(1, count, [&](int, int l) { return cis(step(l)); });
    for (int n = 0; n < length; ++n)  // along the rows last, so that no product waits for the one before it
        for (int l = 0; l < count; ++l)
            result(l, n) = n % 8            ? result(l, n - 1) * turns[l]
                           : start + n == 0 ? Complex<Real>(1 + turns[l].re * 0)
                                            : cis(step(l) * (start + float(n)));
    return result;
}

// A response referred to the array's centre. The inner product of two of these is real.
struct Centred {
    Complex<Real> across, down;  // the turns of the phase over half a spacing
    Complex<Real> centre;        // the usual response is this factor times the centred one

    Centred(Shape shape, const Direction& to)
        : across(cis(to.across * 0.5f)),
          down(cis(to.down * 0.5f)),
          centre(
              cis(to.across * (0.5f * float(shape.across - 1)) + to.down * (0.5f * float(shape.down - 1)))) {}

    // A product of two Dirichlet kernels, sin(n x) / sin(x). Doubling n does not cancel near x = 0.
    Real inner(const Centred& other, Shape shape) const {
        auto dirichlet = [](const Complex<Real>& z, int terms) {
            Real sum = splat(1);
            Complex<Real> power = z;
            for (int bit = 30 - __builtin_clz(unsigned(terms)); bit >= 0; --bit) {
                sum *= 2 * power.re, power = power * power;
                if (terms >> bit & 1) sum = sum * z.re + power.re, power = power * z;
            }
            return sum;
        };
        return dirichlet(other.across * conj(across), shape.across) *
               dirichlet(other.down * conj(down), shape.down);
    }
};

inline Matrix<Centred> centred(Shape shape, const Matrix<Direction>& directions) {
    return each(directions, [&](const Direction& to) { return Centred(shape, to); });
}

// conj(rows()) * rows()^T, for the Responses in two sets of directions
inline Complexes<Real> overlaps(Shape shape, const Matrix<Centred>& left, const Matrix<Centred>& right) {
    return tabulate(left.size(), right.size(), [&](int i, int j) {
        return conj(left[i].centre) * right[j].centre * left[i].inner(right[j], shape);
    });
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

    // fields * rows()^T, for [n, elements] fields
    Complexes<Real> gathered(const Complexes<Real>& fields) const {
        const int wide = across.columns;
        auto sums =
            View<Complex<Real>>{fields.data, fields.rows * wide, down.columns, down.columns, 1} * down.T();
        return tabulate(fields.rows, across.rows, [&](int n, int l) {
            Complex<Real> sum{};
            for (int h = 0; h < wide; ++h) sum += sums(n * wide + h, l) * across(l, h);
            return sum;
        });
    }

    // weights * conj(rows()), the adjoint of that
    Complexes<Real> combined(const Complexes<Real>& weights) const {
        const int wide = across.columns;
        auto fields =
            tabulate(weights.rows * wide, across.rows,
                     [&](int i, int l) { return weights(i / wide, l) * conj(across(l, i % wide)); }) *
            down.conjugate();
        fields.rows = weights.rows, fields.row_step = fields.columns = wide * down.columns;
        return fields;
    }
};

// Pair the elements of [elements, n] fields about the centre of the vertical side. Responses then have real
// factors along that side, which halves a product. The result is [down, across * n]: sums, then differences.
inline Complexes<Real> fold(Shape shape, const View<Complex<Real>>& fields) {
    Complexes<Real> folded(shape.down, shape.across * fields.columns);
    const float sign = fields.conjugated ? -1.f : 1.f;
    for (int h = 0; h < shape.across; ++h)
        for (int v = 0, mirror = shape.down - 1; v <= mirror; ++v, --mirror)
            for (int n = 0, column = h * fields.columns; n < fields.columns; ++n, ++column) {
                const Complex<Real>&low = fields.stored(h * shape.down + v, n),
                      &high = fields.stored(h * shape.down + mirror, n);
                const float share = v == mirror ? 0.5f : 1.f;
                folded(mirror, column).re = sign * (high.im - low.im),
                               folded(mirror, column).im = low.re - high.re;
                folded(v, column).re = share * (low.re + high.re),
                          folded(v, column).im = sign * share * (low.im + high.im);
            }
    return folded;
}

// conj(rows()) * beams, for the Responses in these directions
inline Complexes<Real> projected(Shape shape, const Matrix<Direction>& to, const View<Complex<Real>>& beams) {
    const int even = (shape.down + 1) / 2;
    auto down = ramps(to.size(), even, -0.5f * float(shape.down - 1), [&](int l) { return -to[l].down; });
    auto across = ramps(to.size(), shape.across, 0, [&](int l) { return -to[l].across; });
    auto factors = tabulate(to.size(), shape.down, [&](int l, int v) {
        return v < even ? down(l, v).re : down(l, shape.down - 1 - v).im;
    });
    auto lines = by_real(factors, fold(shape, beams));
    return tabulate(to.size(), beams.columns, [&](int l, int n) {
        Complex<Real> sum{};
        for (int h = 0; h < shape.across; ++h)
            AddProduct<false, false>()(sum, across(l, h), lines(l, h * beams.columns + n));
        return sum * conj(down(l, 0));
    });
}

// The linear map from the IRS's coefficients to the coupling of each path in with each path out.
class PathSurface {
  public:
    PathSurface(Shape shape, const Matrix<Direction>& in, const Matrix<Direction>& out)
        : shape_(shape),
          in_(in.size()),
          out_(out.size()),
          even_((shape.down + 1) / 2),
          down_(in_ * out_, shape.down) {
        float centre = float(shape.down - 1) / 2;
        auto factors = [&](const Matrix<Direction>& to) {
            auto down = ramps(to.size(), even_, -centre, [&](int l) { return to[l].down; });
            auto across = ramps(to.size(), shape.across, 0, [&](int l) { return to[l].across; });
            return std::pair(down, tabulate(to.size(), shape.across,
                                            [&](int l, int h) { return across(l, h) * conj(down(l, 0)); }));
        };
        Complexes<Real> in_down, out_down;
        std::tie(in_down, in_across_) = factors(in), std::tie(out_down, out_across_) = factors(out);
        const int even = even_, last = shape.down - 1;
        for (int m = 0; m < out_; ++m)
            for (int j = 0; j < in_; ++j) {
                const Complex<Real>*from = &in_down(j, 0), *to = &out_down(m, 0);
                Real* row = &down_(m * in_ + j, 0);
                for (int v = 0; v < even; ++v) {
                    Complex<Real> turn = from[v] * conj(to[v]);
                    row[last - v] = turn.im, row[v] = turn.re;
                }
            }
    }

    // [1, M] to [out, in]
    Complexes<Real> forward(const Complexes<Real>& irs) const {
        auto folded = fold(shape_, irs.T());
        Complexes<Real> coupling(out_, in_);
        for (int m = 0; m < out_; ++m) {
            auto columns = by_real(down_.some_rows(m * in_, in_), folded);
            for (int j = 0; j < in_; ++j) {
                const Complex<Real>*from = &in_across_(j, 0), *to = &out_across_(m, 0), *own = &columns(j, 0);
                Complex<Real> sum{};
                for (int h = 0; h < shape_.across; ++h)
                    AddProduct<false, false>()(sum, from[h] * conj(to[h]), own[h]);
                coupling(m, j) = sum;
            }
        }
        return coupling;
    }

    Complexes<Real> adjoint(const Complexes<Real>& coupling) const {
        Complexes<Real> irs(1, shape_.elements());
        for (int first = 0; first < shape_.across; first += 2) {
            Complexes<Real> columns(coupling.size(), std::min(2, shape_.across - first));
            for (int m = 0; m < out_; ++m)
                for (int j = 0; j < in_; ++j)
                    for (int h = 0; h < columns.columns; ++h)
                        columns(m * in_ + j, h) = coupling[m * in_ + j] * (out_across_(m, first + h) *
                                                                           conj(in_across_(j, first + h)));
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

  private:
    Shape shape_;
    int in_, out_, even_;
    Matrix<Real> down_;
    Complexes<Real> in_across_, out_across_;
};

struct Link {
    Complexes<Real> gain, by_subcarrier;  // [1, L] as given, and [K, L] scaled
    Matrix<Direction> departure, arrival;
    int paths() const { return gain.size(); }

    // `pitches` are the radians from one element to the next along the wave: where it leaves, and arrives.
    template <class T>
    static Link read(Exchange<T>& io, std::array<Pitch, 2> pitches, Real scale, int subcarriers,
                     float per_second) {
        const int count = io.size(1, 4096);
        Link link;
        link.gain = io.template constant<Complex<Real>>(1, count);
        for (int end = 0; end < 2; ++end) {
            auto azimuth = io.template constant<Real>(1, count),
                 zenith = io.template constant<Real>(1, count);
            (end ? link.arrival : link.departure) = tabulate(1, count, [&](int, int l) {
                Complex<Real> tilt = cis(zenith[l]);
                return Direction{cis(azimuth[l]).im * tilt.im * pitches[end].across,
                                 tilt.re * pitches[end].down};
            });
        }
        link.by_subcarrier = scaled(link.gain, scale);
        if (subcarriers == 1) return link;
        auto delay = io.template constant<Real>(1, count);
        link.by_subcarrier = tabulate(subcarriers, count, [&](int k, int l) {
            return link.by_subcarrier[l] * cis(per_second * delay[l] * (float(k) / float(subcarriers)));
        });
        return link;
    }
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
