// Reverse-mode derivatives. A kernel is a template: on Real it computes, and on Var it also records.
#pragma once
#include <functional>
#include <vector>

#include "lanes.h"

class Tape {
  public:
    // Entry 0 stands for every constant.
    void clear() {
        parents_.clear(), slopes_.clear(), blocks_.clear();
        push(0, Real{}, 0, Real{});
    }

    int push(int a, Real by_a, int b, Real by_b) {
        parents_.push_back({a, b});
        slopes_.push_back({by_a, by_b});
        return size() - 1;
    }

    // A step with a derivative of its own, such as a matrix product. Its results are the entries pushed next.
    void begin_block(std::function<void(int first_result)> pull_back) {
        blocks_.emplace_back(size(), std::move(pull_back));
    }

    void start_backward() { adjoints_.assign(size(), Real{}); }
    Real& adjoint(int entry) { return adjoints_[entry]; }

    void backward() {
        for (int entry = size(); entry > 0; --entry) {
            if (entry < size()) {
                adjoints_[parents_[entry].a] += slopes_[entry].a * adjoints_[entry];
                adjoints_[parents_[entry].b] += slopes_[entry].b * adjoints_[entry];
            }
            for (; !blocks_.empty() && blocks_.back().first == entry; blocks_.pop_back())
                blocks_.back().second(entry);
        }
    }

    int size() const { return int(parents_.size()); }

  private:
    template <class T>
    struct Two {
        T a, b;
    };
    std::vector<Two<int>> parents_;
    std::vector<Two<Real>> slopes_;
    std::vector<Real> adjoints_;
    std::vector<std::pair<int, std::function<void(int)>>> blocks_;
};

struct Var {
    Real number{};
    Tape* tape = nullptr;  // none for a constant
    int entry = 0;

    Var() = default;
    Var(Real constant) : number(constant) {}
    Var(float constant) : number(splat(constant)) {}
};

inline Real value(const Var& x) { return x.number; }

// A result with its slopes in two operands.
__attribute__((noinline)) inline Var derived(Real number, const Var& a, Real by_a, const Var& b, Real by_b) {
    Var result = number;
    if ((result.tape = a.tape ? a.tape : b.tape)) result.entry = result.tape->push(a.entry, by_a, b.entry, by_b);
    return result;
}

inline Var derived(Real number, const Var& a, Real by_a) { return derived(number, a, by_a, Var(), Real{}); }

inline Var leaf(Real number, Tape& tape) {
    Var result = number;
    result.tape = &tape, result.entry = tape.push(0, Real{}, 0, Real{});
    return result;
}

inline Var operator+(const Var& a, const Var& b) { return derived(a.number + b.number, a, splat(1), b, splat(1)); }
inline Var operator-(const Var& a, const Var& b) { return derived(a.number - b.number, a, splat(1), b, splat(-1)); }
inline Var operator*(const Var& a, const Var& b) { return derived(a.number * b.number, a, b.number, b, a.number); }
inline Var operator-(const Var& a) { return derived(-a.number, a, splat(-1)); }
inline Var& operator+=(Var& a, const Var& b) { return a = a + b; }

inline Var operator/(const Var& a, const Var& b) {
    Real inverse = 1 / b.number, ratio = a.number / b.number;
    return derived(ratio, a, inverse, b, -ratio * inverse);
}

inline Var where(Mask mask, const Var& yes, const Var& no) {
    Real taken = where(mask, splat(1), Real{});
    return derived(where(mask, yes.number, no.number), yes, taken, no, 1 - taken);
}

inline Var sqrt(const Var& x) { return derived(sqrt(x.number), x, 0.5f / sqrt(x.number)); }
inline Var log(const Var& x) { return derived(log(x.number), x, 1 / x.number); }
inline Var exp(const Var& x) { return derived(exp(x.number), x, exp(x.number)); }

inline void sincos(const Var& x, Var& sine, Var& cosine) {
    Real s, c;
    sincos(x.number, s, c);
    sine = derived(s, x, c), cosine = derived(c, x, -s);
}

inline Var atan2(const Var& y, const Var& x) {
    Real size = x.number * x.number + y.number * y.number, inverse = where(size < 1e-19f, Real{}, 1 / size);
    return derived(atan2(y.number, x.number), y, x.number * inverse, x, -y.number * inverse);
}

template <class T>
constexpr bool RECORDS = std::is_same_v<T, Var>;
