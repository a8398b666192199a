"""The native kernels against PyTorch's path. CI also runs this file under the sanitisers."""

import gc
import inspect
import os
import random
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import FunctionType

import pytest
import torch

import irstorch as it
from irstorch import stages
from irstorch.models.registry import ENTRIES
from irstorch.native import backends, guard, kernel_files
from irstorch.native import calls as native
from irstorch.native.packing import packed
from irstorch.objectives import ProportionalFair, SumRate
from irstorch.optim.problem import Problem
from irstorch.optim.starts.digital_ascent import default_schedule, digital_ascent
from irstorch.optim.starts.irs_patterns import UserPatterns
from irstorch.optim.starts.zero_forcing import all_users, zero_forcing_phases
from irstorch.optim.steps import ascent
from irstorch.optim.steps.ascent import ascend, search_grid
from irstorch.physics.analog import End
from irstorch.physics.bound import on_paths
from irstorch.physics.propagation import hops
from irstorch.physics.propagation.channel import map_tensors
from irstorch.pilots.bayes import posterior_table
from irstorch.pilots.bayes.posterior import Posterior
from irstorch.pilots.link.history import ProbeHistory
from irstorch.stages.analog.factorization import fit_phases
from irstorch.stages.gradient.point import Point
from tests.helpers import (
    ROOT,
    SMALL,
    build,
    close,
    close_as_vector,
    rate,
    sample,
    scaled,
    shuffled_and_padded,
)

pytestmark = pytest.mark.skipif(
    backends.library() is None and os.environ.get(backends.VARIABLE) != "native", reason="no kernels"
)
MODELS = ("expert", "subspace", "residual", "unfolded", "converged", "mo", "active")


def case(seed):
    """A system of odd sizes, and a batch that seldom fills a vector."""
    chance = random.Random(seed)
    tx, rx, irs = ((chance.randint(low, 7), chance.randint(1, 5)) for low in (3, 3, 1))
    chains = [chance.randint(1, 3) for _ in range(2)]
    streams, subcarriers = chance.randint(1, min(chains)), chance.choice((1, 1, 2, 5))
    system = it.System(tx, rx, irs, *chains, streams, subcarriers, spacing=chance.uniform(0.3, 0.6))
    count = chance.choice((1, 3, 17, 35))
    channel = sample(count, seed, torch.float32, paths=tuple(chance.randint(3, 9) for _ in range(3)))
    channel = shuffled_and_padded(scaled(channel, ti=30), seed) if seed % 2 else scaled(channel, ti=30)
    return channel, replace(system, power_dbm=torch.linspace(40, 70, count))


def other_case(seed):
    """Matrices, or paths to so few antennas that the kernels turn them into matrices."""
    channel, system = case(seed)
    if seed % 2:
        return channel, replace(system, rx=(1, 1), rx_chains=1, streams=1, subcarriers=1 + seed % 4 // 2)
    return channel.dense(system), system


def turned(channel, scales):
    """Other users from the same ones, with an RX that the IRS reaches in another way."""
    if isinstance(channel, it.DenseChannel):
        ramp = (6j * scales * torch.arange(channel.ir.shape[3])).exp()[:, None, None]
        return channel._replace(
            ir=channel.ir * ramp, tr=channel.tr.roll(1, 3) * scales[..., None, None] + channel.tr
        )
    return channel._replace(
        **{k: x._replace(aod_az=x.aod_az + scales) for k, x in (("tr", channel.tr), ("ir", channel.ir))}
    )


def on_both(work):
    with it.backend("native"):
        mine = work()
    with it.backend("torch"):
        return mine, work()


def agree(work, tolerance):
    for mine, theirs in zip(*on_both(work), strict=True):
        close_as_vector(mine, theirs, tolerance)


def random_phases(bound):
    shapes = (part.shape for part in stages.Point.subspace(bound.aligned()).latent)
    generator = torch.Generator().manual_seed(0)
    return stages.Phases(
        *(torch.randn(shape, generator=generator).mul(2).requires_grad_() for shape in shapes)
    )


@pytest.fixture
def calls(monkeypatch):
    """The names of the kernels that ran."""
    guard.active()  # the first call compares the two paths, which runs kernels of its own
    seen, run = [], native._run
    monkeypatch.setattr(native, "_run", lambda *arguments: seen.append(arguments[1]) or run(*arguments))
    return seen


def test_the_backend_decides_what_runs(calls):
    channel = sample(dtype=torch.float32)
    with it.backend("torch"):
        it.Expert().rate(channel, SMALL)
    with it.backend("native"):
        it.Expert().rate(channel.to(torch.float64), SMALL)
        assert calls == []
        it.Expert().rate(channel, SMALL)
    assert calls == ["aligned_design", "rate"]


def test_each_kernel_takes_the_arguments_of_its_function():
    functions = [x for x in gc.get_objects() if type(x) is FunctionType and "kernels" in vars(x)]
    assert len(functions) > 25
    for function in functions:
        assert function.kernels
        for kernel in function.kernels:
            ours, theirs = (list(inspect.signature(x).parameters) for x in (function, kernel))
            assert ours[ours[:1] == ["self"] :] == theirs[ours[:1] == ["self"] :]


def test_asking_for_missing_kernels_raises(monkeypatch):
    monkeypatch.setattr(backends, "_load", lambda: (None, "none were built"))
    monkeypatch.delenv(backends.VARIABLE, raising=False)
    with pytest.raises(ValueError, match="none were built"), it.backend("native"):
        pass
    assert it.Expert().rate(sample(dtype=torch.float32), SMALL).isfinite().all()
    assert guard.in_use("cpu", torch.float32) == "PyTorch, as none were built"


@pytest.mark.parametrize("seed", range(16))
def test_stages_agree(seed):
    channel, system = case(seed)

    def work():
        bound = it.bind(channel, system)
        total = stages.reflect_aligned(bound)
        beams, spans = stages.select_beams(total), total.subspaces(1, 1)
        right, gains, left = total.modes(2)
        designs = stages.water_filled_design(total, *beams), stages.whitened_design(total, *beams)
        target = torch.randn(
            channel.samples, 9, 3, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0)
        )
        return (
            *bound.strongest_pairs(5),
            *beams,
            it.Expert().rate(bound, system),
            (left * gains[:, :, None].sqrt()) @ right.mH,
            *(span @ span.mH for span in spans),
            total.mode_gains(system.streams).log1p(),
            *(it.spectral_efficiency(design, bound, system) for design in designs),
            (1j * fit_phases(target, End.of("fully_connected", 6, 3, None))).exp(),
            ascend(stages.Point(bound, map_tensors(random_phases(bound), torch.Tensor.detach)), 2).value,
        )

    agree(work, 1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_stages_agree_on_matrices_and_on_few_antennas(seed, calls):
    channel, system = other_case(seed)

    def work():
        bound = it.bind(channel, system)
        total = stages.reflect_aligned(bound)
        right, gains, left = total.modes(1)
        point = stages.Point(bound, map_tensors(random_phases(bound), torch.Tensor.detach))
        on_grid = stages.Point(bound.changed(irs_bits=3), point.latent)
        return (
            *bound.strongest_pairs(2),
            (left * gains[:, :, None].sqrt()) @ right.mH,
            *(span @ span.mH for span in total.subspaces(1, 1)),
            total.mode_gains(system.streams).log1p(),
            total.effective(right[:, 0], left[:, 0]).abs(),
            it.spectral_efficiency(point.design(), bound, system),
            ascend(point, 2).value,
            search_grid(on_grid, 2).value,
        )

    agree(work, 1e-3)
    assert {"modes", "effective", "baseband", "rate", "ascend", "search_grid"} <= set(calls)


@pytest.mark.parametrize("seed", range(16))
def test_the_steps_of_groups_agree(seed, calls):
    """From an SNR of about -60 dB to one of 70 dB, with single precision in the kernel."""
    channel, system = (case if seed % 4 else other_case)(seed // 2)
    users, powers = 2 + seed % 3, torch.linspace(-40, 90, 5)
    rows = torch.arange(5 * users).remainder(channel.samples)
    scales = torch.rand(len(rows), 1, generator=torch.Generator().manual_seed(seed))
    group = it.group_users(turned(channel.take(rows), scales), users, torch.linspace(1, 0.2, users))
    system = replace(system, power_dbm=powers)

    def problem(bound):
        return Problem(bound, ProportionalFair() if seed % 3 == 1 else SumRate())

    patterns = UserPatterns(it.bind(group, system))
    start = zero_forcing_phases(problem(patterns.group), all_users(patterns))

    def work():
        point = problem(it.bind(group, system)).point(start)
        rates, slopes = point.user_rates, point.slopes(0.1)
        on_grid = problem(point.bound.changed(irs_bits=4)).point(start)
        values = point.with_baseband_steps(2).rate, ascend(point, 1).value, search_grid(on_grid, 1).value
        return rates.sum(1).log(), point.baseband_step, *(x.pull for x in slopes), *map(torch.log, values)

    agree(work, 5e-3)
    assert {"group_point", "group_ascend", "group_search_grid"} <= set(calls)


@pytest.mark.parametrize("seed", range(12))
def test_gradients_agree(seed, calls):
    channel, system = (case if seed < 8 else other_case)(seed)
    update = it.pretrained("unfolded").update

    def work():
        bound = it.bind(channel, system)
        phases, schedule = (
            random_phases(bound),
            default_schedule(2, bound.amplitude).add(0.1).requires_grad_(),
        )
        point, end = stages.Point(bound, phases), digital_ascent(bound, (1j * phases.irs).exp(), schedule)
        change = update(point, point.slopes(0.1), phases)
        values = [
            it.spectral_efficiency(stages.design_from_phases(bound, phases), bound, system),
            point.rate,
            *change,
        ]
        loss = sum(value.sin().sum() for value in values) + end.rate.sum()
        return *values, end.rate, *torch.autograd.grad(loss, [*phases, schedule, *update.parameters()])

    agree(work, 5e-3)
    assert all(
        calls.count(name) >= 2 for name in ("rate", "baseband", "point", "digital_ascent", "gated_change")
    )


def test_second_derivatives_and_batched_gradients_agree():
    channel = sample(2, dtype=torch.float32)
    design = it.Subspace()(channel, SMALL)

    def score(phases):
        return it.spectral_efficiency(design._replace(irs=(1j * phases).exp()), channel, SMALL)

    functional, phases = torch.autograd.functional, design.irs.angle()
    agree(lambda: functional.hvp(lambda x: score(x).sum(), phases, phases), 1e-3)
    agree(lambda: [functional.jacobian(score, phases, vectorize=True)], 1e-3)


@pytest.mark.parametrize("name", [*MODELS, "bayesian_pursuit", "zero_forcing", "multiuser"])
@pytest.mark.parametrize("bits", [None, 2])
def test_models_agree_on_every_sample(name, bits):
    channel, system = sample(20, dtype=torch.float32), replace(SMALL, irs_bits=bits, analog_bits=bits)
    channel = it.group_users(channel, 2) if name in ("zero_forcing", "multiuser") else channel
    with torch.no_grad():
        designs = on_both(lambda: build(name)(channel, system))
    mine, theirs = (it.spectral_efficiency(design, channel, system) for design in designs)
    same = (mine / theirs - 1).abs() < 1e-3
    if bits:  # a phase that lies on the border between two grid points may round either way
        settings = (torch.cat([design[n].flatten(1) for n in (0, 1, 3)], 1) for design in designs)
        moved = (torch.sub(*settings).abs() > 1e-3).sum(1)
        assert (moved > 0).sum() <= 1
        same |= moved == 1
        if moved.max() > 1:  # a search went on from such a border, which PyTorch's own path must then show
            with it.backend("torch"):
                powers = (replace(system, power_dbm=75 + 1e-4 * n) for n in range(-4, 5))
                same |= (
                    torch.stack([rate(build(name), channel, near) for near in powers]).std(0) > 1e-3 * theirs
                )
    assert same.all()


@pytest.mark.parametrize("seed", range(4))
def test_posteriors_agree(seed, calls):
    channel, system = case(seed)
    model = it.ActiveSensing().requires_grad_(False)
    routes = model.routes(ProbeHistory(it.Sounder(channel, system, 5)))
    *_, (last, _) = model.probe(routes)

    def work():
        posterior = Posterior(
            last.route,
            last.observations._replace(precision=torch.full((channel.samples, 5), 0.01), received=received),
        )
        return (
            posterior.table(),
            posterior.departures,
            posterior.arrivals,
            posterior.energy.log(),
            posterior.mean,
        )

    received = torch.stack(routes[0].history.received, 1)[:, :, 0]
    agree(work, 1e-3)
    assert "posterior" in calls


def test_later_changes_to_the_inputs_and_to_the_mode_reach_no_result():
    with torch.inference_mode():
        design = it.Subspace()(sample(dtype=torch.float32), SMALL)

    def work():
        channel = sample(dtype=torch.float32)
        bound, irs, send = it.bind(channel, SMALL), design.irs.clone(), design.baseband_precoder.clone()
        rates = it.spectral_efficiency(
            design._replace(baseband_precoder=send.requires_grad_()), channel, SMALL
        )
        with torch.no_grad():
            total = bound.reflect(irs.requires_grad_())
            irs.neg_(), channel.tr.gain.numpy().fill(0)
        gains = total.mode_gains(1)
        assert not gains.requires_grad
        return gains, *torch.autograd.grad(rates.sum(), send)

    agree(work, 1e-4)


def test_views_and_lazy_conjugates_are_read_as_their_values():
    channel, system = sample(10, dtype=torch.float32), replace(SMALL, subcarriers=2)
    design = it.Subspace()(channel, system)

    def awkward(x):
        strided = torch.stack([x, x], -1).movedim(0, -1).contiguous().movedim(-1, 0)[..., 0]
        return strided.conj().resolve_conj().conj()

    plain = it.spectral_efficiency(design, channel, system)
    assert torch.equal(
        it.spectral_efficiency(*(map_tensors(x, awkward) for x in (design, channel)), system), plain
    )
    same = map_tensors(channel, lambda x: x[:1].expand_as(x))
    assert len(set(rate(it.Expert(), same, system).tolist())) == 1


@pytest.mark.parametrize("name", ["expert", "converged"])
def test_results_depend_on_neither_the_batch_nor_the_threads(name):
    channel, model = sample(37, dtype=torch.float32), build(name)
    whole = rate(model, channel, SMALL)
    torch.set_num_threads(3)
    try:
        assert torch.equal(rate(model, channel, SMALL), whole)
    finally:
        torch.set_num_threads(1)
    parts = torch.cat(
        [rate(model, channel.take(rows), SMALL) for rows in torch.arange(37).split([1, 20, 16])]
    )
    close(parts, whole, 0 if name == "expert" else 1e-5)  # torch's own steps round by position in the batch


@pytest.mark.parametrize("name", MODELS[:-1])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@pytest.mark.parametrize("field", ["gain", "aod_az", "delay"])
def test_a_bad_value_spoils_its_own_sample_and_no_other(name, poison, field):
    channel, system = sample(5, dtype=torch.float32), replace(SMALL, subcarriers=2)
    good = rate(build(name), channel, system)
    getattr(channel.ir, field)[2, 1] = poison
    spoiled = rate(build(name), channel, system)
    assert spoiled[2].isnan()
    assert torch.equal(spoiled[[0, 1, 3, 4]], good[[0, 1, 3, 4]])


@pytest.mark.parametrize("name", MODELS[:-1])
def test_empty_and_extreme_channels(name):
    channel, model = sample(3, dtype=torch.float32), build(name)
    assert (rate(model, map_tensors(channel, lambda x: x[:, :0]), SMALL) == 0).all()
    assert rate(model, map_tensors(channel, lambda x: x * 1e30), SMALL).shape == (3,)
    far = channel._replace(tr=channel.tr._replace(aod_az=channel.tr.aod_az + 1e12))
    assert rate(model, far, SMALL).isfinite().all()


@pytest.mark.parametrize("name", ["converged", "multiuser"])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_bad_matrix_spoils_its_own_group_and_no_other(name, poison):
    matrices = sample(10, dtype=torch.float32).dense(SMALL)
    good = rate(build(name), it.group_users(matrices, 2), SMALL)
    matrices.ir[5, 0, 1, 1] = poison
    group = it.MultiUserChannel(map_tensors(matrices, lambda x: x.unflatten(0, (5, 2))), torch.ones(5, 2))
    group.links.ti[:, 1] = group.links.ti[:, 0]
    spoiled = rate(build(name), group, SMALL)
    assert spoiled[2].isnan()
    assert torch.equal(spoiled[[0, 1, 3, 4]], good[[0, 1, 3, 4]])


def test_a_kernel_refuses_buffers_that_do_not_fit():
    bound = it.bind(sample(dtype=torch.float32), SMALL)
    irs = torch.ones(4, SMALL.irs_elements, dtype=torch.cfloat)
    for inputs, outputs, options in (
        ([irs[:, 1:]], [native.real(1, 2)], [2]),
        ([irs[1:]], [native.real(1, 2)], [2]),
        ([irs], [native.real(1, 1)], [2]),
        ([irs], [native.real(1, 2)], [torch.nan]),
        ([], [], []),
    ):
        with pytest.raises(ValueError, match="not fit"):
            native.call("mode_gains", packed(bound), inputs, outputs, options)


@pytest.mark.parametrize("capability", ["default", "avx2"])
def test_narrower_vectors_give_the_same_rates(capability):
    if capability == "avx2" and torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        pytest.skip("this CPU lacks AVX2")
    script = (
        "from tests.helpers import *; from irstorch.native.guard import in_use\n"
        "print(in_use('cpu', torch.float32))\n"
        "print(*rate(build('unfolded'), sample(9, dtype=torch.float32), SMALL).tolist())"
    )
    environment = os.environ | {"ATEN_CPU_CAPABILITY": capability}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=environment, text=True)
    name, rates = output.splitlines()
    assert name == f"native kernels ({capability.replace('default', 'portable')})"
    close(
        [float(x) for x in rates.split()],
        rate(build("unfolded"), sample(9, dtype=torch.float32), SMALL),
        1e-4,
    )


def with_pattern(original):
    def patterned(shape, azimuth, zenith, spacing):
        horizontal, vertical = original(shape, azimuth, zenith, spacing)
        return horizontal * zenith.sin()[..., None], vertical

    return patterned


def test_replaced_physics_is_never_passed_over(monkeypatch):
    channel = sample(dtype=torch.float32)
    design = it.Subspace()(channel, SMALL)
    before = it.spectral_efficiency(design, channel, SMALL)
    with monkeypatch.context() as patch:
        patch.delenv(backends.VARIABLE, raising=False)
        for module in (on_paths, hops):
            patch.setattr(module, "response_factors", with_pattern(module.response_factors))
        after = it.spectral_efficiency(design, channel, SMALL)
        close(after, it.spectral_efficiency(design, channel.dense(SMALL), SMALL), 1e-5)
        assert (after < 0.99 * before).all()
        assert "response_factors has been replaced" in guard.in_use("cpu", torch.float32)
        with pytest.raises(ValueError, match="has been replaced"), it.backend("native"):
            it.spectral_efficiency(design, channel, SMALL)
    assert torch.equal(it.spectral_efficiency(design, channel, SMALL), before)


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [
        (ascent, "DAMPING", ascent.Damping(0.1)),
        (posterior_table, "_LOG_FLOOR", torch.ones(2)),
        (Point, "slopes", None),
    ],
)
def test_a_replaced_constant_or_method_turns_the_kernels_off(module, name, value, monkeypatch, calls):
    monkeypatch.delenv(backends.VARIABLE, raising=False)
    with monkeypatch.context() as patch:
        patch.setattr(module, name, value)
        fit_phases(
            torch.randn(2, 6, 2, dtype=torch.cfloat), End.of("fully_connected", 6, 2, None)
        )  # which binds no channel
        assert calls == []
        assert f"{name} has been replaced" in guard.in_use("cpu", torch.float32)
    fit_phases(torch.randn(2, 6, 2, dtype=torch.cfloat), End.of("fully_connected", 6, 2, None))
    assert calls == ["fit_phases"]


def test_a_bad_build_turns_the_kernels_off(monkeypatch):
    monkeypatch.delenv(backends.VARIABLE, raising=False)
    fresh, forward = guard._Guard(), native._forward
    fresh.compare = guard._guard.compare
    monkeypatch.setattr(guard, "_guard", fresh)
    monkeypatch.setattr(native, "_forward", lambda *job: tuple(1.01 * x for x in forward(*job)))
    with pytest.warns(it.IrstorchWarning, match="differ from PyTorch"):
        single = rate(it.Subspace(), sample(dtype=torch.float32), SMALL)
    close(single, rate(it.Subspace(), sample(), SMALL), 1e-4)


def test_an_edited_source_turns_the_kernels_off(tmp_path):
    shutil.copytree(
        ROOT / "irstorch", tmp_path / "irstorch", ignore=shutil.ignore_patterns("data", "weights")
    )
    with (tmp_path / "irstorch/stages/manifold.py").open("a") as source:
        source.write("# Any change counts, however small its effect on a sample.\n")
    script = (
        "import irstorch as it, torch; channel = it.SalehValenzuela().sample(4)\n"
        "default = it.MO().rate(channel, it.System())\n"
        "with it.backend('torch'): assert torch.equal(default, it.MO().rate(channel, it.System()))"
    )
    environment = os.environ | {backends.VARIABLE: "auto", "PYTHONPATH": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert "edited (stages/manifold.py)" in run.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", [*MODELS, "gmd", "multiuser", "zero_forcing", "general"])
def test_the_kernels_name_all_the_python_that_they_stand_in_for(name):
    """A function that runs on PyTorch's path alone is one whose edit the kernels would miss."""

    def functions_run():
        codes, model = set(), build(name)
        for channel, system in jobs:
            rate(model, channel, system)
        sys.setprofile(lambda frame, *_: codes.add(frame.f_code))
        try:
            for channel, system in jobs:
                rate(model, channel, system)
        finally:
            sys.setprofile(None)
        return codes

    paths, entry = sample(2, dtype=torch.float32), ENTRIES[name]
    channels = (
        [paths] + [paths.dense(SMALL)] * (not entry.needs_paths) + [it.group_users(paths, 2)] * entry.groups
    )
    jobs = [
        (channel, system)
        for channel in channels
        for system in (SMALL, replace(SMALL, irs_bits=2, analog_bits=2))
    ]
    jobs.append((paths, replace(SMALL, subcarriers=2)))
    natively, plainly = on_both(functions_run)
    files = {Path(code.co_filename) for code in plainly - natively if code.co_name != "require_paths"}
    own = {
        x.relative_to(kernel_files.PACKAGE).as_posix()
        for x in files
        if x.is_relative_to(kernel_files.PACKAGE)
    }
    own = {file for file in own if not file.startswith("native/")}  # where a kernel declines
    assert own
    assert own <= set(kernel_files.mirrored_files())


def test_a_subclass_of_channel_keeps_its_own_matrices():
    class Blocked(it.Channel):
        def dense(self, system):
            return it.Channel(*scaled(self, tr=0)).dense(system)

    assert (rate(it.NoIRS(), Blocked(*sample(dtype=torch.float32)), SMALL) == 0).all()


def test_a_batch_that_is_written_past_the_cache_equals_its_parts():
    channel, system = sample(4101, dtype=torch.float32), it.System()
    whole, end = it.Expert()(channel, system), it.Expert()(channel.take(slice(-40, None)), system)
    assert all(torch.equal(x[-40:], y) for x, y in zip(whole, end, strict=True))
