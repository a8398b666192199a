// Small matrices whose entries are Real, Var, or a Complex of either.
#pragma once
#include <algorithm>
#include <cstddef>
#include <new>

#include "scalars.h"

// Kernels make many short-lived matrices, so each thread keeps their memory for the next.
class Pool {
  public:
    static void* take(std::size_t bytes) {
#ifndef IRSTORCH_SANITIZE  // a sanitiser must see each allocation, at its true size
        if (auto& spare = own().spare_[rank(bytes)]; !spare.empty()) {
            void* memory = spare.back();
            spare.pop_back();
            return memory;
        }
        own().held_ += bytes = std::size_t(1) << rank(bytes);
#endif
        return ::operator new(bytes, ALIGNMENT);
    }

    static void give_back(void* memory, [[maybe_unused]] std::size_t bytes) {
#ifdef IRSTORCH_SANITIZE
        ::operator delete(memory, ALIGNMENT);
#else
        own().spare_[rank(bytes)].push_back(memory);
#endif
    }

    static void trim(std::size_t most) {
        if (own().held_ > most) own().release();
    }

    ~Pool() { release(); }

  private:
    static constexpr std::align_val_t ALIGNMENT{64};
    static int rank(std::size_t bytes) { return 64 - __builtin_clzll((bytes - !!bytes) | 63); }

    static Pool& own() {
        thread_local Pool pool;
        return pool;
    }

    void release() {
        for (auto& spare : spare_)
            for (; !spare.empty(); spare.pop_back()) ::operator delete(spare.back(), ALIGNMENT);
        held_ = 0;
    }

    std::vector<void*> spare_[65];
    std::size_t held_ = 0;
};

// A window on a matrix, which must outlive it.
template <class E>
struct View {
    E* data = nullptr;
    int rows = 0, columns = 0;
    std::ptrdiff_t row_step = 0, column_step = 0;
    bool conjugated = false;

    E& stored(int i, int j) const { return data[i * row_step + j * column_step]; }
    E operator()(int i, int j) const { return conjugated ? conj(stored(i, j)) : stored(i, j); }
    View T() const { return {data, columns, rows, column_step, row_step, conjugated}; }
    View conjugate() const { return {data, rows, columns, row_step, column_step, !conjugated}; }
    View H() const { return T().conjugate(); }
    View row(int i) const { return some_rows(i, 1); }

    View some_rows(int first, int count) const {
        return {data + first * row_step, count, columns, row_step, column_step, conjugated};
    }
};

// It owns its entries, row by row. They start undefined.
template <class E>
struct Matrix : View<E> {
    Matrix() = default;
    Matrix(int rows, int columns) : View<E>{nullptr, rows, columns, columns, 1} {
        this->data = static_cast<E*>(Pool::take(bytes()));
    }
    Matrix(const Matrix& other) : Matrix(other.rows, other.columns) {
        for (int i = 0; i < size(); ++i) (*this)[i] = other[i];
    }
    Matrix(Matrix&& other) noexcept { std::swap<View<E>>(*this, other); }
    ~Matrix() {
        if (this->data) Pool::give_back(this->data, bytes());
    }

    Matrix& operator=(Matrix other) noexcept {
        std::swap<View<E>>(*this, other);
        return *this;
    }

    int size() const { return this->rows * this->columns; }
    std::size_t bytes() const { return sizeof(E) * std::size_t(this->rows) * std::size_t(this->columns); }
    E& operator[](int i) const { return this->data[i]; }
    E& operator()(int i, int j) const { return this->data[i * this->row_step + j]; }
};

template <class T>
using Complexes = Matrix<Complex<T>>;

template <class Entry>
inline auto tabulate(int rows, int columns, Entry entry) {
    Matrix<std::decay_t<decltype(entry(0, 0))>> result(rows, columns);
    auto* next = result.data;
    for (int i = 0; i < rows; ++i)
        for (int j = 0; j < columns; ++j) *next++ = entry(i, j);
    return result;
}

template <class E, class Function>
inline auto each(const Matrix<E>& a, Function function) {
    return tabulate(a.rows, a.columns, [&](int i, int j) { return function(a(i, j)); });
}

template <class E>
Matrix<E> copied(const View<E>& a) {
    return tabulate(a.rows, a.columns, a);
}

template <class E>
Matrix<E> zeros(int rows, int columns) {
    return tabulate(rows, columns, [](int, int) { return E{}; });
}

template <class T>
Complexes<T> identity(int rows, int columns) {
    return tabulate(rows, columns, [](int i, int j) { return Complex<T>(splat(i == j)); });
}

template <class A, class B>
auto operator+(const Matrix<A>& a, const Matrix<B>& b) {
    return tabulate(a.rows, a.columns, [&](int i, int j) { return a(i, j) + b(i, j); });
}

template <class A, class B>
auto operator-(const Matrix<A>& a, const Matrix<B>& b) {
    return tabulate(a.rows, a.columns, [&](int i, int j) { return a(i, j) - b(i, j); });
}

template <class E>
void operator+=(Matrix<E>& a, const Matrix<E>& b) {
    const E* next = b.data;
    for (E *entry = a.data, *end = entry + a.size(); entry != end; ++entry) *entry += *next++;
}

// The like for a sum that starts as an empty matrix, which spares it the zeros.
template <class E>
void accumulate(Matrix<E>& sum, Matrix<E> term) {
    if (sum.data) sum += term;
    else sum = std::move(term);
}

template <class E, class S>
auto scaled(const Matrix<E>& a, const S& factor) {
    return each(a, [&](const E& x) { return x * factor; });
}

template <class E, class S>
auto columns_scaled(const Matrix<E>& a, const Matrix<S>& factors) {
    return tabulate(a.rows, a.columns, [&](int i, int j) { return a(i, j) * factors[j]; });
}

template <class E>
Matrix<E> where(Mask mask, const Matrix<E>& yes, const Matrix<E>& no) {
    return tabulate(yes.rows, yes.columns, [&](int i, int j) { return where(mask, yes(i, j), no(i, j)); });
}

// Make `part` the k-th of the matrices in a stack.
template <class E>
void set_rows(Matrix<E>& stack, int k, const Matrix<E>& part) {
    std::copy_n(part.data, part.size(), &stack(k * part.rows, 0));
}

// Re(trace(a^H b)).
template <class T>
T inner(const Complexes<T>& a, const Complexes<T>& b) {
    T sum{};
    for (int i = 0; i < a.size(); ++i) sum += inner(a[i], b[i]);
    return sum;
}

// The squared Frobenius norm.
template <class T>
T energy(const View<Complex<T>>& a) {
    T sum{};
    for (int i = 0; i < a.rows; ++i)
        for (int j = 0; j < a.columns; ++j) sum += abs2(a.stored(i, j));
    return sum;
}

template <class E>
auto values(const View<E>& a) {
    auto result = tabulate(a.rows, a.columns, [&](int i, int j) { return value(a.stored(i, j)); });
    for (int i = 0; a.conjugated && i < result.size(); ++i) result[i] = conj(result[i]);
    return result;
}
