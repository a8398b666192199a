"""Each method that a user's surface may define takes effect, or raises."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch.models.registry import ENTRIES, MODELS
from irstorch.surfaces import Amplifiers, SpecialCase, Surface
from tests.helpers import SMALL, build, close, rate, sample, scaled

SISO = it.System((1, 1), (1, 1), (4, 2), 1, 1, 1, snr_db=0)
SEARCHES = {"converged": lambda: it.Converged(8, 2), "general": lambda: it.pretrained("general")}


class Phases(Surface):
    def response(self, settings, system):
        return torch.exp(1j * settings)

    def nearest(self, coefficients, system):
        return it.stages.phases_of(coefficients)


def surface_with(**methods):
    return type("Mine", (Phases,), methods)()


def fading(count=6):
    return it.Rician(0).sample(count, SISO, torch.Generator().manual_seed(0))


def coupled(self, irs, behind):
    neighbours = 0.2j * torch.ones(irs.shape[1] - 1).to(irs).diag(1)
    return (torch.diag_embed(irs) + irs[:, :, None] * (neighbours + neighbours.T) * irs[:, None])[:, None]


SCATTERINGS = {
    "mute": (lambda self, irs, behind: 0 * irs, lambda irs: 0 * torch.diag_embed(irs)),
    "shifted": (
        lambda self, irs, behind: irs.roll(1, 1) / 2,
        lambda irs: torch.diag_embed(irs.roll(1, 1)) / 2,
    ),
    "coupled": (coupled, lambda irs: coupled(None, irs, None)[:, 0]),
}


@pytest.mark.parametrize(
    "kind", ["mute", *(pytest.param(x, marks=pytest.mark.slow) for x in ("shifted", "coupled"))]
)
@pytest.mark.parametrize("name", MODELS)
def test_scattering_acts_in_every_model(name, kind):
    method, matrix = SCATTERINGS[kind]
    system, channel = replace(SMALL, surface=surface_with(scattering=method)), scaled(sample(2), ti=100)
    model = build(name).double()
    if hasattr(model, "acquire"):
        with pytest.raises(ValueError, match="Mine defines its own scattering"):
            model(channel, system)
        return
    for given in [channel] + [it.group_users(channel, 2)] * ENTRIES[name].groups:
        with torch.no_grad():
            design = model(given, system)
        tr, ti, ir = channel.dense(SMALL)
        direct = it.DenseChannel(
            tr + ir @ matrix(design.irs)[:, None] @ (ti if given is channel else ti[:1]), ti, 0 * ir
        )
        direct = direct if given is channel else it.group_users(direct, 2)
        close(it.spectral_efficiency(design, given, system), it.spectral_efficiency(design, direct, SMALL))


def test_scattering_acts_in_single_precision_in_the_pilots_and_on_an_instance():
    mute, channel, irs, beam = Phases(), fading(), torch.ones(6, 8) + 0j, torch.ones(6, 1, 1) + 0j
    mute.scattering = lambda irs, behind: 0 * irs
    system = replace(SISO, surface=mute)
    close(it.digital_rate(irs, channel, system), it.digital_rate(0 * irs, channel, SISO), 1e-5)
    measured = it.Sounder(channel, system).measure(irs, beam, beam)
    close(measured, it.Sounder(channel, SISO).measure(0 * irs, beam, beam), 1e-5)


@pytest.mark.parametrize("name", SEARCHES)
def test_the_searches_design_for_the_scattering(name):
    system = replace(SISO, surface=surface_with(scattering=lambda self, irs, behind: -irs.roll(1, 1)))
    model = it.Converged() if name == "converged" else SEARCHES[name]()
    share = rate(model, fading(), system) / rate(it.Converged(), fading(), SISO)
    assert share.mean() > (0.999 if name == "converged" else 0.95)


def test_no_irs_reflects_nothing_whatever_the_scattering():
    system = replace(SISO, surface=surface_with(scattering=lambda self, irs, behind: (irs - 1) / 2))
    close(rate(it.NoIRS(), fading(), system), rate(it.NoIRS(), fading(), SISO), 1e-6)


def test_a_shape_of_fewer_coefficients_than_elements():
    pairs = surface_with(
        shape=lambda self, system: (system.irs_elements // 2,),
        from_ideal=lambda self, coefficients, system: coefficients[:, ::2],
        scattering=lambda self, irs, behind: irs.repeat_interleave(2, 1),
    )
    tr, ti, ir = (x.flatten(1) for x in fading())
    best = (tr.abs()[:, 0] + (ti * ir).unflatten(1, (4, 2)).sum(2).abs().sum(1)).square().log1p() / math.log(
        2
    )
    close(rate(it.Converged(), fading(), replace(SISO, surface=pairs)), best, 1e-3)


def test_two_sided_reaches_the_users_behind():
    group = it.group_users(fading(), 1, sides=[1])
    for two_sided, like in ((True, it.Subspace()), (False, it.NoIRS())):
        system = replace(SISO, surface=surface_with(two_sided=two_sided))
        close(rate(it.Subspace(), group, system), rate(like, fading(), SISO), 1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_response_and_rounded_bind_every_model(name):
    surface = surface_with(
        response=lambda self, settings, system: 0.5 * torch.exp(1j * settings),
        rounded=lambda self, settings, system: (settings / (2 * math.pi / 3)).round() * (2 * math.pi / 3),
    )
    irs = build(name)(sample(2, dtype=torch.float32), replace(SMALL, surface=surface)).irs.detach()
    assert ((irs**3 - 0.125 * (name != "no_irs")).abs() < 1e-5).all()


@pytest.mark.parametrize(
    "hook",
    [
        {"nearest": lambda self, coefficients, system: it.stages.phases_of(coefficients).flip(1)},
        {"from_ideal": lambda self, coefficients, system: coefficients.flip(1)},
    ],
    ids=["nearest", "from_ideal"],
)
def test_closed_forms_pass_through(hook):
    surface = surface_with(violations=lambda self, irs, system: {}, **hook)
    close(
        it.Subspace()(fading(), replace(SISO, surface=surface)).irs,
        it.Subspace()(fading(), SISO).irs.flip(1),
        1e-5,
    )


def test_violations_are_the_surfaces_own():
    def violations(self, irs, system):
        return {"my limit": irs.abs() - 1}

    system = replace(SISO, surface=surface_with(violations=violations))
    design = it.Subspace()(fading(), system)
    it.check_design(design._replace(irs=design.irs / 2), system)
    with pytest.raises(ValueError, match="my limit"):
        it.check_design(design._replace(irs=design.irs * 2), system)


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.parametrize("hook", ["alternatives", "facing"])
@pytest.mark.parametrize(
    "base", [Phases, it.surfaces.Lossy, it.surfaces.STAR], ids=lambda base: base.__name__
)
def test_the_searches_ask_for_the_hook_that_was_defined_last(name, hook, base):
    def refuse(*_):
        raise KeyError(hook)

    with pytest.raises(KeyError, match=hook):
        SEARCHES[name]()(fading(), replace(SISO, surface=type("Mine", (base,), {hook: refuse})()))


def test_facing_may_decline_and_must_keep_the_shape():
    plain = rate(it.Converged(8, 2), fading(), replace(SISO, surface=Phases()))
    declines = replace(SISO, surface=surface_with(facing=lambda *_: None))
    assert torch.equal(rate(it.Converged(8, 2), fading(), declines), plain)
    with pytest.raises(ValueError, match=r"Mine\.facing has shape"):
        it.Converged(8, 2)(
            fading(), replace(SISO, surface=surface_with(facing=lambda _, aim, *x: aim.real.T))
        )


def test_special_case_is_a_floor_of_converged():
    embedded = []
    case = SpecialCase(None, lambda irs: embedded.append(irs) or irs)
    system = replace(SISO, surface=surface_with(special_case=lambda self, system: case))
    assert (
        rate(it.Converged(1, 1), fading(), system) >= rate(it.Converged(1, 1), fading(), SISO) - 1e-5
    ).all()
    assert len(embedded) == 1


def test_amplifiers_add_their_noise_and_their_gain():
    system = replace(
        SISO, surface=surface_with(amplifiers=lambda self: Amplifiers(1e-9, 1e-12), violations=lambda *_: {})
    )
    design = it.Subspace()(fading(), system)
    it.check_design(design, system, fading())
    tr, ti, ir = (x.flatten(1).numpy() for x in fading())
    irs, noise = design.irs.numpy(), 10 ** (SISO.noise_dbm / 10 - 3)
    snr = abs(tr[:, 0] + (ir * irs * ti).sum(1)) ** 2 / (1 + 1e-12 / noise * (abs(ir * irs) ** 2).sum(1))
    close(it.spectral_efficiency(design, fading(), system), np.log2(1 + snr), 1e-4)
    assert abs(irs).min() > 2


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"scattering": lambda self, irs, behind: torch.diag_embed(irs)}, r"full matrix is \[B, 1, M, M\]"),
        ({"scattering": lambda self, irs, behind: irs / 0}, "scattering gives a NaN"),
        ({"scattering": coupled, "amplifiers": lambda self: Amplifiers(1, 0)}, "no scattering"),
        (
            {
                "scattering": coupled,
                "response": lambda self, x, system: torch.exp(1j * x)[:, None].repeat(1, 2, 1),
            },
            "cannot depend on frequency",
        ),
    ],
)
def test_hooks_that_cannot_act_are_refused(methods, message):
    with pytest.raises(ValueError, match=message):
        replace(SISO, subcarriers=2, surface=surface_with(**methods))


def test_an_estimate_keeps_a_channels_own_matrices():
    class Blocked(it.Channel):
        def dense(self, system):
            return it.Channel(*scaled(self, tr=0)).dense(system)

    assert (rate(it.NoIRS(), it.perturb(Blocked(*sample()), 0.1), SMALL) == 0).all()
    with pytest.raises(ValueError, match="nmse acts on matrices"):
        it.perturb(Blocked(*sample()), nmse=0.1)
