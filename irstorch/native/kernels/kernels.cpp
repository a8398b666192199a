// The library's one entry: it shares blocks of channels among threads, and lets no error escape.
#include <atomic>
#include <string_view>
#include <thread>

#include "ascent.h"
#include "digital_ascent.h"
#include "factorization.h"
#include "gated_update.h"
#include "manifold.h"
#include "modes.h"
#include "posterior.h"

namespace {

struct Kernel {
    std::string_view name;
    void (*forward)(Exchange<Real>&);
    void (*backward)(Exchange<Var>&) = nullptr;
};

constexpr Kernel KERNELS[] = {
    {"strongest_pairs", strongest_pairs},
    {"select_beams", select_beams},
    {"steered_design", steered_design},
    {"aligned_design", aligned_design},
    {"mode_gains", mode_gains},
    {"modes", modes},
    {"subspaces", subspaces},
    {"row_space", row_space},
    {"effective", effective},
    {"baseband", baseband<Real>, baseband<Var>},
    {"rate", rate<Real>, rate<Var>},
    {"point", point<Real>, point<Var>},
    {"ascend", ascend<SingleUser>},
    {"search_grid", search_grid<SingleUser>},
    {"group_point", group_point},
    {"group_ascend", ascend<MultiUser>},
    {"group_search_grid", search_grid<MultiUser>},
    {"digital_ascent", digital_ascent<Real>, digital_ascent<Var>},
    {"fit_phases", fit_phases},
    {"share_irs", share_irs},
    {"factor_phases", factor_phases},
    {"posterior", posterior},
    {"gated_change", gated_change<Real>, gated_change<Var>},
};

enum Status { DONE, OUT_OF_MEMORY, BAD_CALL };

struct Job {
    const Kernel& kernel;
    const Call& call;
    std::atomic<std::int64_t> next{0};
    std::atomic<int> status{DONE};
};

// Denormal numbers are a hundred times slower than others, and count as zero while a kernel runs.
struct NoDenormals {
#if defined(__SSE2__)
    unsigned before = _mm_getcsr();
    NoDenormals() { _mm_setcsr(before | 0x8040); }
    ~NoDenormals() { _mm_setcsr(before); }
#endif
};

template <class T>
void run_block(void (*kernel)(Exchange<T>&), const Call& call, std::int64_t first, Tape& tape) {
    Exchange<T> io(call, first, tape);
    kernel(io);
    io.finish();
}

void work(void* shared) noexcept {
    constexpr std::size_t KEPT_BYTES = 128 << 20;
    Job& job = *static_cast<Job*>(shared);
    [[maybe_unused]] NoDenormals mode;
    thread_local Tape tape;
    try {
        // A thread takes several blocks in a row, so that each can prefetch the next.
        const std::int64_t samples = job.call.samples;
        const std::int64_t run = LANES * std::max<std::int64_t>(1, samples / (32 * LANES * job.call.threads));
        for (std::int64_t start; job.status == DONE && (start = job.next.fetch_add(run)) < samples;)
            for (std::int64_t first = start; first < std::min(start + run, samples); first += LANES)
                if (job.call.gradients) run_block(job.kernel.backward, job.call, first, tape);
                else run_block(job.kernel.forward, job.call, first, tape);
    } catch (const std::bad_alloc&) {
        job.status = OUT_OF_MEMORY;
    } catch (...) {
        job.status = BAD_CALL;
    }
    finish_streaming();
    if (job.status != DONE || 3 * sizeof(Real) * tape.size() > KEPT_BYTES) tape = Tape();
    Pool::trim(KEPT_BYTES);
}

void in_own_threads(Job& job, std::int64_t count) {
    std::vector<std::thread> others;
    try {
        while (--count > 0) others.emplace_back(work, &job);
    } catch (...) {  // those that did start take all the blocks
    }
    work(&job);
    for (std::thread& other : others) other.join();
}

}  // namespace

extern "C" __attribute__((visibility("default"))) int irstorch_run(const char* name, const Call* call) {
    for (const Kernel& kernel : KERNELS) {
        if (kernel.name != name || (call->gradients && !kernel.backward)) continue;
        Job job{kernel, *call};
        std::int64_t threads = std::min(call->threads, (call->samples + LANES - 1) / LANES);
        // Torch's threads spin for a while after their work, so threads of our own would compete with them.
        if (threads > 1 && call->parallel) call->parallel(work, &job, unsigned(call->threads), 0);
        else in_own_threads(job, threads);
        return job.status;
    }
    return BAD_CALL;
}
