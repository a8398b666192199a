"""Surfaces against their formulas, published figures and a dense calculation."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch.surfaces import Lossy, Surface, Tabulated, load_states, varactor
from tests.helpers import SMALL, close, rate, sample

BAND = {"carrier_hz": 2.35e9, "bandwidth_hz": 1e8, "subcarriers": 3}
WIDE = replace(SMALL, surface=varactor(8, np.linspace(2.3e9, 2.5e9, 13)), **BAND)


@pytest.mark.parametrize(("floor", "loss_db"), [(0.2, 5.51), (0.5, 3.02)])
def test_ignoring_the_loss_costs_the_published_decibels(floor, loss_db):
    system = it.System((1, 1), (1, 1), (4096, 1), 1, 1, 1, snr_db=-40)
    channel = it.Rician(0, (200, 0, 0)).sample(64, system, torch.Generator().manual_seed(0))
    ideal, lossy = (
        rate(it.Subspace(), channel, s).exp2().mean() - 1
        for s in (system, replace(system, surface=Lossy(floor)))
    )
    assert 10 * math.log10(ideal / lossy) == pytest.approx(loss_db, abs=0.05)


@pytest.mark.parametrize("bits", [None, 2])
def test_lossy_coefficients_follow_the_formula(bits):
    system = replace(SMALL, surface=Lossy(0.3, 1.2, 1.0), irs_bits=bits)
    design = it.Expert()(sample(), system)
    close(design.irs.abs(), 0.3 + 0.7 * (((design.irs.angle() - 1).sin() + 1) / 2) ** 1.2)
    close(design.irs.sgn(), it.Expert()(sample(), replace(system, surface=None)).irs)
    for wrong in (
        design.irs.sgn(),
        *[it.Expert()(sample(), replace(system, irs_bits=None)).irs] * bool(bits),
    ):
        with pytest.raises(ValueError, match=r"IRS response.*Lossy"):
            it.check_design(design._replace(irs=wrong), system)


def test_the_varactor_has_the_published_range():
    states = varactor(1024).states
    weakest = states[np.abs(states).argmin()]
    assert abs(weakest) == pytest.approx(0.198, abs=1e-3)
    assert np.degrees(np.angle([weakest, states[0], states[-1]])) == pytest.approx(
        [-11.4, 164.0, -170.2], abs=0.25
    )


@pytest.mark.parametrize("dense", [False, True])
def test_each_subcarrier_sees_its_own_state(dense):
    channel = sample()
    design = it.Subspace()(channel.dense(WIDE) if dense else channel, WIDE)
    table = WIDE.surface.states[:, [3, 5, 7]]  # 2.35 GHz, and a third and two thirds of 100 MHz above it
    numbers = np.abs(design.irs.numpy()[..., None] - table[:, 0]).argmin(2)
    tr, ti, ir = (x.numpy() for x in channel.dense(WIDE))
    total = tr + (ir * table[numbers].transpose(0, 2, 1)[:, :, None]) @ ti
    send = (design.analog_precoder[:, None] @ design.baseband_precoder).numpy()
    basis = np.linalg.qr((design.analog_combiner[:, None] @ design.baseband_combiner).numpy())[0]
    gains = np.linalg.svd(basis.conj().swapaxes(2, 3) @ total @ send, compute_uv=False) ** 2 / 10 ** (
        -9.1 - 3
    )
    close(
        it.spectral_efficiency(design, channel.dense(WIDE) if dense else channel, WIDE),
        np.log2(1 + gains).sum(2).mean(1),
    )
    assert (WIDE.surface.state_numbers(design.irs, WIDE).numpy() == numbers).all()
    close(rate(it.NoIRS(), channel, WIDE), rate(it.NoIRS(), channel, replace(WIDE, surface=None)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: replace(WIDE, carrier_hz=28e9), "set system.carrier_hz"),
        (lambda: replace(WIDE, irs_bits=2), "leave irs_bits unset"),
        (lambda: Tabulated([-3, -10]), "states are linear"),
        (lambda: Tabulated([[1, 1], [-1, -1]]), "need .2. frequencies_hz"),
        (
            lambda: it.System(subcarriers=2, surface=Tabulated([[1, 1], [1, -1]], [28e9, 29e9])),
            "not at the carrier",
        ),
        (lambda: it.System(surface=Lossy), "an instance"),
        (lambda: Lossy(floor=2), "floor must be"),
    ],
)
def test_bad_surfaces_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("response", "message"),
    [
        (lambda x: (1j * x[:, 1:]).exp(), r"must return \[B, M\]"),
        (lambda x: x.cos(), "must return torch.complex64"),
        (lambda x: (1j * x.sqrt()).exp(), "NaN"),
        (lambda x: (1j * x.detach()).exp(), "no gradient"),
        (lambda x: (1j * x.round()).exp(), "no gradient"),
        (lambda x: torch.from_numpy(np.exp(1j * x.numpy())), "fails on"),
        (lambda x: (2j * x).exp(), "nearest must undo"),
    ],
)
def test_a_mistake_in_a_users_surface_is_named(response, message):
    class Mine(Surface):
        def response(self, settings, system):
            return response(settings)

        def nearest(self, coefficients, system):
            return coefficients.angle()

    with pytest.raises(ValueError, match=f"Mine.*{message}"), torch.inference_mode():
        it.System(surface=Mine())


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    "system", [WIDE, replace(SMALL, surface=varactor(5)), replace(SMALL, surface=Lossy(0.4), irs_bits=2)]
)
def test_a_design_file_keeps_its_surface(tmp_path, system, suffix):
    design = it.Expert()(sample(), system)
    it.save_designs(design, system, tmp_path / f"d.{suffix}")
    loaded, loaded_system = it.load_designs(tmp_path / f"d.{suffix}", torch.float64)
    assert loaded_system == system
    torch.testing.assert_close(loaded, design)


def test_a_design_file_imports_no_surface(tmp_path):
    class Mine(Lossy):
        pass

    system = replace(SMALL, surface=Mine())
    it.save_designs(it.Expert()(sample(), system), system, tmp_path / "d.npz")
    with pytest.raises(ValueError, match="for a Mine; pass one"):
        it.load_designs(tmp_path / "d.npz")
    assert it.load_designs(tmp_path / "d.npz", surface=Mine())[1] == system


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (
            "state,frequency_ghz,real,imag\noff,2.4,0.5,0\noff,2.5,0,0.5\non,2.4,-1,0\non,2.5,0,-1\n",
            "utf-8-sig",
        ),
        (
            "Mesuré le lundi\r\nState;Frequency (MHz);Amplitude (dB);Phase (deg);\r\n0;2400;-6,0206;0;\r\n"
            "1;2400;0;180;\r\n\r\n0;2500;-6,0206;90;\r\n1;2500;0;-90;\r\n",
            "cp1252",
        ),
        (
            "state\tfrequency_hz\tamplitude\tphase_deg\n0\t2.4E9\t.5\t0\n0\t2.5e9\t.5\t90\n1\t2.4e9\t1\t180\n1\t2.5e9\t1\t270",
            "utf-16",
        ),
    ],
)
def test_tables_of_states_load_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "s.csv").write_bytes(text.encode(encoding))
    surface = load_states(tmp_path / "s.csv")
    np.testing.assert_allclose(surface.states, [[0.5, 0.5j], [-1, -1j]], atol=1e-6)
    np.testing.assert_allclose(surface.frequencies_hz, [2.4e9, 2.5e9])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("amplitude,phase\n1,0\n1,180", "phase_deg"),
        ("amplitude,phase_rad\n1,0\n1,180", "line 3.*degrees"),
        ("amplitude,phase_deg\n-1,0\n-3,180", "line 2.*amplitude_db"),
        ("real,imag\n0,5,0\n1,0", "line 2 has 3 cells"),
        ("real,imag\n0.5,n/a\n1,0", "line 2 has 'n/a'"),
        ("state,frequency_hz,real,imag\n0,1,1,0\n0,2,1,0\n1,1,-1,0", "state 1 has no row at 2 Hz"),
    ],
)
def test_bad_tables_are_named(tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_states(tmp_path / "s.csv")


def test_many_states_never_take_a_table_of_the_whole_batch():
    system = it.System(surface=it.surfaces.varactor(1024))
    with torch.profiler.profile(profile_memory=True) as profile:
        design = it.GeneralRefiner(1)(sample(32, dtype=torch.float32), system)
        system.surface.state_numbers(design.irs, system)
    assert max(event.self_cpu_memory_usage for event in profile.events()) < 32 * 256 * 1024 * 2
