// Reverse-mode derivatives. A kernel is a template: on Real it computes, and on Var it also records.
#pragma once
#include <functional>
#include <memory>
#include <vector>

#include "lanes.h"

// A growing array that leaves new entries undefined.
template <class E>
class Stack {
  public:
    int size = 0;
    E& operator[](int i) { return entries_[i]; }

    E& push() {
        if (size == room_) reserve(2 * room_ + 1024);
        return entries_[size++];
    }

    __attribute__((noinline)) void reserve(int room) {
        if (room <= room_) return;
        if (room > 1 << 28) throw std::bad_alloc();
        std::unique_ptr<E[]> larger(new E[room]);
        for (int i = 0; i < size; ++i) larger[i] = entries_[i];
        entries_ = std::move(larger), room_ = room;
    }

  private:
    std::unique_ptr<E[]> entries_;
    int room_ = 0;
};

// Numbered entries, each made from at most two earlier ones. Entry 0 stands for every constant.
class Tape {
  public:
    // Only a weighted sum stores slopes, since the time of a backward pass is that of its memory traffic.
    enum Kind { LEAF, SUM, DIFFERENCE, WEIGHTED };

    void clear() {
        steps_.size = slopes_.size = 0, blocks_.clear();
        push(LEAF, 0, 0);
    }

    int push(Kind kind, int a, int b) {
        steps_.push() = {kind, a, b};
        return size() - 1;
    }

    int push(int a, Real by_a, int b, Real by_b) {
        if (a) slopes_.push().of = by_a;
        if (b) slopes_.push().of = by_b;
        return push(WEIGHTED, a, b);
    }

    // A step with a derivative of its own, such as a matrix product. Its results are the entries pushed next.
    void begin_block(std::function<void(int first_result)> pull_back) {
        blocks_.emplace_back(size(), std::move(pull_back));
    }

    void start_backward() {
        adjoints_.reserve(size() + 1);
        std::memset(&adjoints_[0], 0, sizeof(Real) * size());
    }

    Real& adjoint(int entry) { return adjoints_[entry].of; }

    void backward() {
        for (int entry = size(); entry > 1;) {
            for (int first = blocks_.empty() ? 1 : blocks_.back().first; entry > first;) pull_back(--entry);
            if (!blocks_.empty()) blocks_.back().second(entry), blocks_.pop_back();
        }
        blocks_.clear();
    }

    int size() const { return steps_.size; }

  private:
    void pull_back(int entry) {
        auto [kind, a, b] = steps_[entry];
        if (kind == LEAF) return;
        Real own = adjoint(entry);
        if (b) adjoint(b) += kind == WEIGHTED ? slopes_[--slopes_.size].of * own : kind == SUM ? own : -own;
        if (a) adjoint(a) += kind == WEIGHTED ? slopes_[--slopes_.size].of * own : own;
    }

    struct Step {
        Kind kind;
        int a, b;
    };
    struct Lanes {
        Real of;
    };
    Stack<Step> steps_;
    Stack<Lanes> slopes_, adjoints_;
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
    if ((result.tape = a.tape ? a.tape : b.tape))
        result.entry = result.tape->push(a.entry, by_a, b.entry, by_b);
    return result;
}

inline Var derived(Real number, const Var& a, Real by_a) { return derived(number, a, by_a, Var(), Real{}); }

__attribute__((noinline)) inline Var summed(Real number, Tape::Kind kind, const Var& a, const Var& b) {
    Var result = number;
    result.tape = a.tape ? a.tape : b.tape;
    if (!b.tape) result.entry = a.entry;  // adding a constant changes no derivative
    else if (!a.tape && kind == Tape::SUM) result.entry = b.entry;
    else result.entry = result.tape->push(kind, a.entry, b.entry);
    return result;
}

inline Var leaf(Real number, Tape& tape) {
    Var result = number;
    result.tape = &tape, result.entry = tape.push(Tape::LEAF, 0, 0);
    return result;
}

inline Var operator+(const Var& a, const Var& b) { return summed(a.number + b.number, Tape::SUM, a, b); }
inline Var operator-(const Var& a, const Var& b) {
    return summed(a.number - b.number, Tape::DIFFERENCE, a, b);
}
inline Var operator*(const Var& a, const Var& b) {
    return derived(a.number * b.number, a, b.number, b, a.number);
}
inline Var operator-(const Var& a) { return Var() - a; }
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
