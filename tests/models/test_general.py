"""Any surface and any objective: projected designs, the general optimiser, and its learned form."""

import math
from dataclasses import dataclass, replace

import pytest
import torch

import irstorch as it
from irstorch.evaluation.comparison import compare
from irstorch.evaluation.sweeps import sweep
from irstorch.models.registry import ENTRIES, MODELS
from irstorch.objectives import RateObjective, SumRate, radiated_watts
from irstorch.surfaces import Lossy, Surface, Tabulated, varactor
from irstorch.training.dashboard import baselines_for
from tests.helpers import SMALL, build, close, rate, sample, scaled
from tests.physics.test_surfaces import WIDE

SISO = it.System((1, 1), (1, 1), (12, 1), 1, 1, 1, snr_db=-10)
MISO = it.System((4, 1), (1, 1), (4, 4), 4, 1, 1, snr_db=-5)


def fading(system, count=16, users=None, direct_db=0):
    source = it.SyntheticChannels(it.Rician(0, (direct_db, 0, 0)), users=users, system=system, seed=2)
    return source.draw("test", torch.arange(count))[0]


class Drifting(Surface):
    """Two settings an element, and a phase that moves with the frequency."""

    def response(self, settings, system):
        offsets = settings.new_tensor([f / system.carrier_hz - 1 for f in system.frequencies_hz])[:, None]
        phase, size = settings[:, None].unbind(3)
        return (0.6 + 0.3 * size.sin()) * (1j * (phase + 100 * offsets * phase.cos())).exp()

    def nearest(self, coefficients, system):
        return torch.stack([coefficients.angle(), ((coefficients.abs() - 0.6) / 0.3).clamp(-1, 1).asin()], 2)


SYSTEMS = {
    "lossy_few_bit": replace(SMALL, surface=Lossy(), irs_bits=2, analog_bits=2),
    "wideband_table": WIDE,
    "users_own": replace(SMALL, surface=Drifting(), subcarriers=2),
}


@pytest.mark.parametrize("system", SYSTEMS.values(), ids=SYSTEMS)
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_every_model_runs_on_every_surface(name, system):
    channel = scaled(sample(4, dtype=torch.float32), ti=30)
    for given in (channel, *[it.group_users(channel.dense(system), 2)] * ENTRIES[name].groups):
        with torch.inference_mode():
            design = build(name)(given, system)
        it.check_design(design, system)
        assert (it.spectral_efficiency(design, given, system) > 0).all()


def test_a_projected_model_designs_the_rest_for_the_real_surface():
    system, channel = replace(SMALL, surface=Lossy()), scaled(sample(16), ti=30)
    with torch.no_grad():
        ideal, projected = (it.pretrained("unfolded")(channel, s) for s in (SMALL, system))
    close(projected.irs.sgn(), ideal.irs)
    kept = it.spectral_efficiency(ideal._replace(irs=projected.irs), channel, system)
    assert it.spectral_efficiency(projected, channel, system).mean() > kept.mean()


@pytest.mark.parametrize("direct_db", [-15, 100])
@pytest.mark.parametrize(
    ("surface", "bits"),
    [(Lossy(), None), (Lossy(), 1), (varactor(16), None), (Tabulated([0.9, -0.3j]), None)],
)
def test_converged_reaches_the_exact_optimum_for_single_antennas(surface, bits, direct_db):
    system = replace(SISO, surface=surface, irs_bits=bits)
    channel, phases = fading(system, direct_db=direct_db), torch.arange(360) * (math.pi / 180)
    if isinstance(surface, Tabulated):
        states = torch.from_numpy(surface.states).cfloat()
    else:
        own = phases[::180] if bits else phases
        states = torch.polar(0.2 + 0.8 * (((own - 0.43 * math.pi).sin() + 1) / 2) ** 1.6, own)
    # For each phase of the sum, every element picks the state with the largest projection on it.
    terms = (channel.ti.flatten(1) * channel.ir.flatten(1))[..., None] * states
    picks = (
        terms.gather(2, (terms * (-1j * phase).exp()).real.argmax(2, True)).sum((1, 2)) for phase in phases
    )
    best = torch.stack([(channel.tr.flatten() + pick).abs() for pick in picks]).amax(0).square() / 10
    share = (rate(it.Converged(20), channel, system).exp2() - 1) / best
    assert share.min() > 0.99
    assert share.max() < 1.001


@pytest.mark.parametrize("surface", [Lossy(), varactor(8)], ids=["lossy", "table"])
@pytest.mark.parametrize("users", [None, 3])
@pytest.mark.slow
def test_knowing_the_surface_beats_every_projected_design(surface, users):
    system = (
        replace(MISO, surface=surface)
        if users
        else replace(MISO, rx=(3, 1), rx_chains=2, streams=2, surface=surface)
    )
    channel = fading(system, users=users)
    converged, learned = (rate(m, channel, system) for m in (it.Converged(30, 6), it.pretrained("general")))
    for name in ("multiuser", "wmmse") if users else ("unfolded", "subspace"):
        assert (converged > rate(build(name), channel, system)).all()
    assert learned.mean() > 0.96 * converged.mean()


@pytest.mark.parametrize("users", [None, 3])
@pytest.mark.slow
def test_autograd_matches_the_closed_forms_on_the_ideal_surface(users):
    system, channel = replace(SMALL, subcarriers=2), scaled(sample(6), ti=30)
    channel = it.group_users(channel, users) if users else channel
    reference = rate(it.Converged(20, 4), channel, system)
    assert (rate(it.Converged(20, 4, it.spectral_efficiency), channel, system) > 0.999 * reference).all()


@pytest.mark.slow
def test_secrecy_reaches_the_generalised_eigenvalue():
    """With the IRS out of reach, the best secrecy rate of a MISO link is known (Khisti and Wornell)."""
    channel, system = fading(MISO, 200), replace(MISO, snr_db=10)
    channel, eavesdropper = channel._replace(ir=0 * channel.ir), torch.randn(200, 2, 4, dtype=torch.cfloat)
    snr = 10 ** (3 - system.noise_dbm / 10)

    def secrecy(design, channel, system):  # it holds something for each channel of the batch
        leaked = eavesdropper @ design.analog_precoder @ design.baseband_precoder[:, 0]
        return (
            it.spectral_efficiency(design, channel, system)
            - (1 + snr * leaked.abs().square().sum((1, 2))).log2()
        )

    own, other = (torch.eye(4) + 10 * h.mH @ h for h in (channel.tr[:, 0], eavesdropper))
    best = torch.linalg.eigvals(torch.linalg.solve(other, own)).real.amax(1).log2()
    with torch.inference_mode(), pytest.MonkeyPatch.context() as patch:
        patch.setattr("irstorch.physics.bound.chunking._CPU_CHUNK_BYTES", 100_000)
        found = secrecy(it.Converged(objective=secrecy)(channel, system), channel, system)
    assert found.mean() > 0.995 * best.mean()
    assert (found < best + 1e-3).all()


@dataclass
class Priced(RateObjective):
    price: float = 2.0

    def of_rates(self, rates, weights, watts, system):
        return rates.sum(1) - self.price * watts


def test_an_objective_may_save_power_and_be_swept():
    system, source = replace(SISO, power_dbm=30, noise_dbm=45), it.SyntheticChannels(it.Rician(0))
    models = {"own": it.Converged(40, 2, Priced())}
    result = sweep(models, source, system, "objective.price", [2.0, 4.0], 8, objective=Priced())
    channel = source.sized_for(system).draw("test", torch.arange(8))[0]
    gain = (
        (channel.ti.flatten(1) * channel.ir.flatten(1)).abs().sum(1) + channel.tr.abs().flatten()
    ).square() / 10**1.5
    for price, point in zip((2, 4), result.points, strict=True):
        watts = (1 / (price * math.log(2)) - 1 / gain).clamp(0, 1)
        close(point.objectives["own"], (1 + gain * watts).log2() - price * watts, 5e-3, atol=1e-9)
    assert (radiated_watts(models["own"](channel, system)) < 0.75).all()
    assert result.rows()[0]["objective_ci95"] > 0
    assert "Priced" in repr(result)


def test_a_subclass_or_a_module_is_not_taken_for_the_sum_rate():
    class Weakest(SumRate):
        def of_rates(self, rates, weights, watts, system):
            return rates.amin(1)

    class Module(torch.nn.Module):
        def forward(self, design, channel, system):
            return it.user_rates(design, channel, system).amin(1)

    group = fading(MISO, 4, users=4)
    usual = it.user_rates(it.Converged(10, 2)(group, MISO), group, MISO).amin(1).mean()
    for objective in (Weakest(), Module()):
        design = it.Converged(10, 2, objective)(group, MISO)
        assert -it.SpectralEfficiencyLoss(objective)(design, group, MISO) > usual + 0.2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (torch.mean, "one real value a sample"),
        (torch.Tensor.detach, "no gradient"),
        (lambda x: (-x).log(), "NaN"),
    ],
)
def test_a_mistake_in_an_objective_is_named(change, message):
    def mine(design, channel, system):
        return change(it.spectral_efficiency(design, channel, system))

    with pytest.raises(ValueError, match=f"objective mine.*{message}"):
        it.Converged(2, 1, mine)(sample(), SMALL)
    with pytest.raises(ValueError, match=f"objective mine.*{message}"):
        it.SpectralEfficiencyLoss(mine)(build("residual")(sample(), SMALL), sample(), SMALL)


def test_the_shipped_weights_beat_their_untrained_self():
    system = replace(MISO, surface=Lossy(), snr_db=0)
    models = {"learned": it.pretrained("general"), "untrained": it.GeneralRefiner()}
    rates = compare(models, it.SyntheticChannels(it.Rician(1), users=4), system, 64).rates
    assert rates["learned"].mean() > rates["untrained"].mean()


def test_the_untrained_baseline_differs_only_in_its_weights():
    model = it.GeneralRefiner(3, 8, "max_min", tuning={"quick_rotations": 2})
    assert baselines_for(model, sample(1), SMALL, floors=False)["untrained"].arguments == model.arguments
