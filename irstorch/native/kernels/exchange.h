// Between the caller's tensors and lanes. The layouts here are mirrored in native/calls.py.
#pragma once
#include <stdexcept>

#include "products.h"

// One row of `length` floats for each channel. A `step` of zero gives all channels the same row.
struct Buffer {
    float* data;
    std::int64_t step, length;
};

struct Call {
    std::int64_t samples, threads;
    void (*parallel)(void (*)(void*), void*, unsigned, unsigned);  // torch's GOMP_parallel, if it has one
    const double* options;
    const Buffer *inputs, *outputs;
    const Buffer* gradients;  // one for each input, in a backward pass; `outputs` then holds their gradients
    std::int64_t option_count, input_count, output_count;
};

// What a kernel sees of one block of channels. It takes options and inputs, and gives outputs, in order.
// Every size is checked against its buffer, so that no call can make a kernel leave its memory.
template <class T>
class Exchange {
  public:
    Exchange(const Call& call, std::int64_t first, Tape& tape) : call_(call), first_(first), tape_(tape) {
        if constexpr (RECORDS<T>) tape_.clear();
    }

    float number() {
        require(options_ < call_.option_count);
        return float(call_.options[options_++]);
    }

    int size(int least = 1, int most = 1 << 20) {
        float found = number();
        require(found >= float(least) && found <= float(most));
        return int(found);
    }

    // An input that gets no gradient.
    template <class E>
    Matrix<E> constant(int rows, int columns) {
        require(inputs_ < call_.input_count);
        return load<E>(call_.inputs[inputs_++], rows, columns);
    }

    Matrix<T> reals(int rows, int columns) { return variable<Real>(rows, columns); }
    Complexes<T> complexes(int rows, int columns) { return variable<Complex<Real>>(rows, columns); }

    template <class E>
    void give(const Matrix<E>& result) {
        require(outputs_ < call_.output_count);
        const Buffer& buffer = call_.outputs[outputs_++];
        if constexpr (!RECORDS<T>) {
            store(buffer, reinterpret_cast<const Real*>(result.data), result.bytes() / sizeof(Real));
        } else if constexpr (!IS_PLAIN<E>) {
            if (!buffer.data) return;
            auto gradient = load<Plain<E>>(buffer, result.rows, result.columns);
            if (Operand<E> target(result); target.tape)
                seeds_.push_back([target, gradient] { target.receive(gradient); });
        }
    }

    void give(const T& result) {
        give(tabulate(1, 1, [&](int, int) { return result; }));
    }

    // Keeps what the tape refers to until the backward pass is over.
    template <class Thing, class... Arguments>
    const Thing& keep(Arguments&... arguments) {
        auto thing = std::make_shared<Thing>(arguments...);
        kept_.push_back(thing);
        return *thing;
    }

    void finish() {
        require(inputs_ == call_.input_count && outputs_ == call_.output_count);
        if constexpr (RECORDS<T>) {
            tape_.start_backward();
            for (auto& seed : seeds_) seed();
            tape_.backward();
            for (auto [input, first] : leaves_)
                store(call_.gradients[input], &tape_.adjoint(first), call_.inputs[input].length);
        }
    }

    static void require(bool condition) {
        if (!condition) throw std::invalid_argument("sizes");
    }

  private:
    template <class E>
    auto variable(int rows, int columns) {
        Matrix<E> given = constant<E>(rows, columns);
        if constexpr (RECORDS<T>) {
            bool wanted = call_.gradients[inputs_ - 1].data;
            if (wanted) leaves_.emplace_back(inputs_ - 1, tape_.size());
            return recorded(given, wanted ? &tape_ : nullptr, [](const View<E>&) {});
        } else {
            return given;
        }
    }

    // Lanes past the end of the batch repeat its last channel.
    float* row(const Buffer& buffer, int lane) const {
        return buffer.data + std::min(first_ + lane, call_.samples - 1) * buffer.step;
    }

    // From a row to that of the next block, which the same thread is likely to take.
    std::int64_t next_block(const Buffer& buffer) const {
        return first_ + 2 * LANES <= call_.samples ? LANES * buffer.step : 0;
    }

    template <class E>
    Matrix<E> load(const Buffer& buffer, int rows, int columns) const {
        require(buffer.length == std::int64_t(rows) * columns * (IS_COMPLEX<E> ? 2 : 1));
        Matrix<E> result(rows, columns);
        gather(buffer, reinterpret_cast<Real*>(result.data));
        return result;
    }

    __attribute__((noinline)) void gather(const Buffer& buffer, Real* target) const {
        const float* rows[LANES];
        const std::int64_t ahead = next_block(buffer);
        for (int lane = 0; lane < LANES; ++lane) rows[lane] = row(buffer, lane);
        std::int64_t done = 0, length = buffer.length;
        for (Real square[LANES]; done + LANES <= length; done += LANES) {
#pragma GCC unroll 16
            for (int lane = 0; lane < LANES; ++lane) {
                __builtin_prefetch(rows[lane] + done + ahead, 0, 2);
                std::memcpy(&square[lane], rows[lane] + done, sizeof(Real));
            }
            transpose(square);
#pragma GCC unroll 16
            for (int n = 0; n < LANES; ++n) target[done + n] = square[n];
        }
        if (done == length) return;
        Real square[LANES];
        for (int lane = 0; lane < LANES; ++lane) {
            __builtin_prefetch(rows[lane] + done + ahead, 0, 2);
            square[lane] = load_first(rows[lane] + done, int(length - done));
        }
        transpose(square);
        std::copy_n(square, length - done, target + done);
    }

    __attribute__((noinline)) void store(const Buffer& buffer, const Real* source,
                                         std::int64_t length) const {
        require(buffer.length == length);
        float* rows[LANES];
        for (int lane = 0; lane < LANES; ++lane) rows[lane] = row(buffer, lane);
        std::int64_t done = 0, ahead = next_block(buffer);
        const bool is_large = call_.samples * length >= 1 << 20;  // it would not stay in the cache
        for (Real square[LANES]; done + LANES <= length; done += LANES) {
#pragma GCC unroll 16
            for (int n = 0; n < LANES; ++n) square[n] = source[done + n];
            transpose(square);
#pragma GCC unroll 16
            for (int lane = 0; lane < LANES; ++lane) {
                if (is_large && stream(rows[lane] + done, square[lane])) continue;
                __builtin_prefetch(rows[lane] + done + ahead, 1, 2);
                std::memcpy(rows[lane] + done, &square[lane], sizeof(Real));
            }
        }
        for (int lane = 0; lane < LANES; ++lane)
            for (std::int64_t n = done; n < length; ++n)
                rows[lane][n] = reinterpret_cast<const float*>(source + n)[lane];
    }

    const Call& call_;
    std::int64_t first_;
    Tape& tape_;
    int options_ = 0, inputs_ = 0, outputs_ = 0;
    std::vector<std::pair<int, int>> leaves_;
    std::vector<std::function<void()>> seeds_;
    std::vector<std::shared_ptr<void>> kept_;
};
