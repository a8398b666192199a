import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy import stats
from scipy.io import loadmat
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import irstorch as it
from irstorch.cli.job import CONF
from irstorch.evaluation import sweeps
from tests.helpers import DATA, ROOT, close, results, sample

QUICK = ("model=expert", "data.samples=8")


def numbers(folder):
    return [
        {key: value for key, value in row.items() if key != "seconds_per_channel"} for row in results(folder)
    ]


@pytest.mark.draws
def test_default_outputs_and_their_statistics(command, capsys):
    command("evaluate", "data.samples=40", "save.rates=true")
    (folder,) = Path("outputs/evaluate").iterdir()
    rows, saved = results(folder), np.load(folder / "saved" / "rates.npz")
    released = "model,sweep,value,rate,ci95,digital_rate,gain,gain_ci95,seconds_per_channel"
    assert ",".join(rows[0]) == f"{released},outage,snr_db,feasible,violation,parameters,csi"
    assert [row["model"] for row in rows] == [
        "expert",
        "random_irs",
        "no_irs",
        "subspace",
        "residual",
        "unfolded",
    ]
    printed = capsys.readouterr().out
    for row in rows[1:]:
        rates = saved[f"rate_{row['model']}"]
        for values, mean, half in (
            (rates, "rate", "ci95"),
            (rates - saved["rate_expert"], "gain", "gain_ci95"),
        ):
            interval = stats.ttest_1samp(values, 0).confidence_interval()
            close([float(row[mean]) - float(row[half]), float(row[mean]) + float(row[half])], interval, 1e-6)
        assert f"{float(row['rate']):.3f} +/-" in printed
    assert (folder / "distribution.png").read_bytes()[1:4] == b"PNG"
    assert yaml.safe_load((folder / "config.yaml").read_text())["data"]["samples"] == 40
    events = EventAccumulator(str(folder / "tensorboard/results/unfolded")).Reload()
    close(events.Scalars("test/rate")[0].value, float(rows[-1]["rate"]), 1e-6)


def test_the_shipped_configs_are_the_defaults_of_the_library():
    assert it.System(**yaml.safe_load((CONF / "system/paper.yaml").read_text())) == it.System()
    kinds = {
        "synthetic": it.SalehValenzuela,
        "rician": it.Rician,
        "geometry": it.Geometry,
        "two_hop": it.TwoHop,
    }
    for name, kind in kinds.items():
        data = yaml.safe_load((CONF / f"data/{name}.yaml").read_text())
        assert kind(**{k: v for k, v in data.items() if k not in ("source", "samples")}) == kind()


def test_munich_from_a_path_with_accents(command):
    Path("München (1).npz").write_bytes(it.munich_path().read_bytes())
    command(
        "evaluate",
        "model=expert",
        "data=file",
        "data.path=München (1).npz",
        "system.power_dbm=30",
        "output_dir=é 1",
    )
    close(float(results("é 1")[0]["rate"]), 12.03, 0.002)


def test_gain_is_paired_even_without_the_expert_and_ignores_the_batch_size(command):
    common = ("data.samples=30", "data.angle_error_deg=2", "dtype=float64")
    command("evaluate", "model=[expert,random_irs]", *common, "output_dir=a")
    command("evaluate", "model=random_irs", *common, "data.batch_size=7", "output_dir=b")
    for column in ("rate", "gain", "gain_ci95"):
        close(float(results("b")[0][column]), float(results("a")[1][column]), 1e-6)


@pytest.mark.parametrize(
    "name", [path.stem for path in sorted((CONF / "sweep").iterdir()) if path.stem != "none"]
)
@pytest.mark.draws
@pytest.mark.slow
def test_every_sweep_runs(command, name):
    model = {"pilots": "beam_sweep", "users": "zero_forcing"}.get(name, "expert")
    model, small = {
        "drift": ("bayesian_pursuit", ["pilots.slots=4", "system.power_dbm=50"]),
        "estimation": ("ls", ["system.irs=[2,2]", "data.users=1", "+models.ls.steps=2"]),
        "coupling": ("subspace", []),
        "sensing": ("general", ["system.irs=[4,4]"]),
    }.get(name, (model, []))
    command(
        "evaluate", f"sweep={name}", f"model=[{model},no_irs]", "data.samples=24", *small, "output_dir=out"
    )
    rows = [row for row in results("out") if row.get("model", model) == model]
    values = [float(row.get("rate") or row["correlation"]) for row in rows]
    points = 3 if name == "architectures" else 5  # there are only three
    assert len(set(values)) == len({row["value"] for row in rows}) >= points
    assert Path(f"out/{name}.pdf").read_bytes()[:4] == b"%PDF"
    if name in ("power", "elements", "ofdm16", "ofdm64", "bits"):
        assert values == sorted(values)
    if name == "distance":  # the rate peaks beside the IRS
        assert 45 <= float(rows[values.index(max(values[2:]))]["value"]) <= 55
    if name in ("paths", "correlation"):
        assert values[0] > values[-1]


def test_any_setting_can_be_swept_on_the_same_draws(command):
    command(
        "evaluate",
        "model=[no_irs,expert]",
        "data.samples=8",
        "sweep.key=data.los_intercept_db",
        "sweep.values=[50,70]",
        "output_dir=out",
    )
    first, strong, second, weak = (float(row["rate"]) for row in results("out"))
    close(first, second, 1e-6)
    assert strong > weak


def test_an_interrupted_sweep_continues(command, monkeypatch):
    arguments, compare, powers = (
        ("evaluate", *QUICK, "sweep=power", "sweep.values=[20,30,40]"),
        sweeps.compare,
        [],
    )

    def interrupted_once(models, source, system, *rest, **options):
        powers.append(system.power_dbm)
        if len(powers) == 2:
            raise KeyboardInterrupt
        return compare(models, source, system, *rest, **options)

    command(*arguments, "output_dir=whole")
    monkeypatch.setattr(sweeps, "compare", interrupted_once)
    with pytest.raises(SystemExit):
        command(*arguments, "output_dir=broken")
    assert len(results("broken")) == 1
    command(*arguments, "output_dir=broken")
    assert powers == [20, 30, 30, 40]
    assert numbers("broken") == numbers("whole")


@pytest.mark.draws
@pytest.mark.slow
def test_results_are_overwritten_only_on_request(command, refusal):
    command("evaluate", *QUICK, "output_dir=out", "save.channels=true")
    mine = [Path("out", folder, "measured.npz") for folder in ("", "saved", "checkpoints", "tensorboard")]
    for path in mine:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    before = {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}
    assert "another seed" in refusal("evaluate", *QUICK, "output_dir=out", "seed=1")
    assert "already holds" in refusal("train", "output_dir=out", "overwrite=true")
    assert "streams" in refusal("evaluate", *QUICK, "output_dir=out", "overwrite=true", "system.streams=9")
    assert "own input" in refusal(
        "evaluate", "output_dir=out", "overwrite=true", "data=file", "data.path=out/saved/channels.npz"
    )
    assert before == {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}
    command("evaluate", *QUICK, "output_dir=out", "seed=1", "overwrite=true")
    assert Path("out/results.csv").read_bytes() != before[Path("out/results.csv")]
    assert all(path.exists() for path in mine)
    assert not Path("out/saved/channels.npz").exists()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_saved_phase_codes_give_the_reported_rate_in_plain_numpy(command, suffix):
    settings = (
        "system=few_bit",
        "system.subcarriers=2",
        "system.irs=[6,4]",
        "system.power_dbm=60",
        "data.batch_size=2",
    )
    command(
        "evaluate",
        "model=unfolded",
        "data.samples=3",
        *settings,
        "save.designs=true",
        "save.channels=true",
        f"save.format={suffix}",
        "output_dir=out",
    )
    design, paths = (
        (np.load if suffix == "npz" else loadmat)(f"out/saved/{name}.{suffix}")
        for name in ("designs_unfolded", "channels")
    )

    def matrix(link, rows, columns, i, k):
        def responses(shape, side):
            h, v = np.divmod(np.arange(shape[0] * shape[1]), shape[1])
            az, zen = paths[f"{link}_{side}_az"][i], paths[f"{link}_{side}_zen"][i]
            return np.exp(1j * np.pi * (np.outer(h, np.sin(az) * np.sin(zen)) + np.outer(v, np.cos(zen))))

        gains = paths[f"{link}_gain"][i] * np.exp(-2j * np.pi * paths[f"{link}_delay"][i] * k * 1e8)
        return responses(rows, "aoa") * gains @ responses(columns, "aod").conj().T

    rates = np.zeros((3, 2))
    for i, k in np.ndindex(3, 2):
        cascade = (
            matrix("ir", (4, 4), (6, 4), i, k)
            * (-1.0) ** design["irs_code"][i]
            @ matrix("ti", (6, 4), (8, 8), i, k)
        )
        f = np.exp(2j * np.pi * design["analog_precoder_code"][i] / 8) / 8 @ design["baseband_precoder"][i, k]
        w = np.exp(2j * np.pi * design["analog_combiner_code"][i] / 8) / 4 @ design["baseband_combiner"][i, k]
        signal = w.conj().T @ (matrix("tr", (4, 4), (8, 8), i, k) + cascade) @ f
        rates[i, k] = np.log2(
            np.linalg.det(
                np.eye(4) + np.linalg.solve(10**-12.1 * w.conj().T @ w, signal @ signal.conj().T)
            ).real
        )
    close(rates.mean(1), design["rate"].ravel(), 1e-5)
    close(rates.mean(), float(results("out")[0]["rate"]), 1e-5)


def test_dense_files(command, refusal):
    it.save_channels(sample(3).dense(it.System(irs=(4, 4))), "h.mat")
    arguments = ("evaluate", "data=file", "data.path=h.mat", "system.irs=[4,4]", "output_dir=out")
    assert "Expert needs path angles" in refusal(*arguments, "model=expert")
    command(*arguments, "sweep=power", "sweep.values=[40]")
    assert [(row["model"], row["gain"]) for row in results("out")] == [
        (name, "") for name in ("random_irs", "no_irs", "subspace", "residual", "unfolded", "converged")
    ]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("system.streams=5", "streams=5 needs as many RF chains"),
        ("system.irs=[0,4]", "each side of irs"),
        ("system.powr_dbm=3", "did you mean system.power_dbm"),
        ("power_dbm=3", "did you mean system.power_dbm"),
        ("+system.foo=3", "unknown config key system.foo"),
        ("+sed=3", "did you mean seed"),
        ("model=exprt", "one of expert, random_irs"),
        ("data=file", "data.path must be set"),
        ("data.path=x.npz", "needs data=file"),
        ("data=file data.path=absent.npz", "no channel file at absent.npz"),
        ("checkpoint=absent.ckpt", "no checkpoint at absent.ckpt"),
        ("data.samples=0", "samples must be"),
        ("data.samples=100000000000000", "memory holds"),
        ("data.batch_size=-1", "batch_size must be"),
        ("seed=abc", "seed must be"),
        ("dtype=half", "dtype must be"),
        ("system.irs=[4,", "cannot parse"),
        ("sweep.key=system.streams", "needs both"),
        ("sweep.key=system.stream sweep.values=[1]", "did you mean system.streams"),
        ("sweep.key=system.streams sweep.values=[1,9]", "streams=9"),
        ("sweep=power system.power_dbm=3", "is being swept"),
        ("sweep=paths data=munich", "or data=synthetic"),
        ("sweep=power sweep.scale=log sweep.values=[0,10]", "positive"),
        ("sweep=power sweep.label='$x^$'", "cannot draw"),
        ("save.format=csv", "save.format"),
        ("trainer.devices=0", "trainer.devices"),
        ("+models.mine._target_=nowhere.Model", "cannot import nowhere.Model"),
        ("+models.unfolded.steps=2", "shipped weights"),
        ("model=[]", "list of models is empty"),
        ("checkpoint_class=own.Own", "needs checkpoint="),
        ("system.snr_db=3 system.power_dbm=3", "only one of them"),
        ("data.nmse=0.1 model=expert", "needs path angles"),
        ("data=rician data.gain_error=0.1", "use nmse"),
        ("data.users=2 model=expert", "serves one user"),
        ("data.users=2 data.weights=[1,2,3]", "for 2 users"),
        ("model=bayesian_pursuit pilots.slots=0", "slots must be"),
        ("pilots.slots=4", "none of these models uses pilots"),
        ("figure.style=nature", "default, ieee"),
        ("backend=fast", "auto, native, triton or torch"),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing_behind(refusal, overrides, message):
    assert message in refusal("evaluate", *overrides.split(), "output_dir=out")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8-sig", "\n"), ("utf-8", "\r\n"), ("utf-8", "\r")],
)
def test_a_users_yaml_as_editors_save_it(command, encoding, newline):
    Path("mine/experiment").mkdir(parents=True)
    text = "# @package _global_\n# réglage\nmodel: [no_irs]\nsystem:\n  power_dbm: 55\n"
    Path("mine/experiment/loud.yaml").write_text(text, encoding, newline=newline)
    command("evaluate", "--config-dir", "mine", "+experiment=loud", "data.samples=4", "output_dir=a")
    command("evaluate", "model=no_irs", "system.power_dbm=55", "data.samples=4", "output_dir=b")
    assert numbers("a") == numbers("b")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# @package _global_\n# réglage\n".encode("cp1252"), "save it as UTF-8"),
        ("system:\n  power_dbm: 55\n".encode("utf-16"), "save it as UTF-8"),
        (b"# @package _global_\nsystem:\n\tpower_dbm: 55\n", "line 3"),
    ],
)
def test_a_users_yaml_is_never_silently_ignored(refusal, content, message):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/loud.yaml").write_bytes(content)
    assert message in refusal("evaluate", "--config-dir", "mine", "+experiment=loud")


def test_the_command_line_goes_before_a_users_yaml(command):
    Path("mine.yaml").write_text("defaults: [evaluate, _self_]\nmodel: [no_irs]\ndata: {samples: 2}\n")
    mine = ("evaluate", "--config-dir", ".", "--config-name", "mine")
    command(*mine, "model=gmd", "output_dir=a")
    command(*mine, "+models.extra._target_=irstorch.GMD", "output_dir=b")
    assert [[row["model"] for row in results(run)] for run in "ab"] == [["gmd"], ["no_irs", "extra"]]


@pytest.mark.draws
def test_shapes_of_one_size_are_told_apart_and_can_be_relabelled(command, capsys):
    arguments = ("evaluate", *QUICK, "sweep=elements", "sweep.values=[[2,8],[4,4]]", "output_dir=out")
    command(*arguments)
    command(*arguments, "sweep.label=Shape")
    assert [row["value"] for row in results("out")] == ["[2, 8]", "[4, 4]"]
    assert capsys.readouterr().out.count("kept from an earlier run") == 2


def test_multirun_gives_each_job_a_folder(command):
    command("evaluate", "--multirun", "model=expert,no_irs", "data.samples=4", "output_dir=out")
    assert [results(f"out/{job}")[0]["model"] for job in (0, 1)] == ["expert", "no_irs"]


@pytest.mark.slow
def test_hydras_launcher_runs_a_job_in_another_process(command):
    arguments = ["data=munich", *QUICK]
    command("evaluate", *arguments, "output_dir=here")
    launch = [sys.executable, ROOT / "evaluate.py", "--multirun", "hydra/launcher=submitit_local"]
    subprocess.run([*launch, *arguments, "output_dir=there"], check=True, timeout=300)
    assert numbers("there/0") == numbers("here")


@pytest.mark.slow
def test_two_processes_give_the_table_of_one(command):
    arguments = ["data.samples=45", "data.batch_size=11", "save.designs=true", "trainer.accelerator=cpu"]
    command("evaluate", *arguments, "output_dir=one")
    subprocess.run(
        [sys.executable, ROOT / "evaluate.py", *arguments, "trainer.devices=2", "output_dir=two"],
        check=True,
        timeout=300,
    )
    assert numbers("two") == numbers("one")
    close(*(np.load(f"{run}/saved/designs_random_irs.npz")["irs"] for run in ("two", "one")))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [("mine.yaml", "", "no defaults list"), ("mine.yaml", "seed: 3\n", "no defaults list")],
)
def test_a_users_incomplete_config_is_named_as_such(refusal, name, content, message):
    Path(name).write_text(content)
    assert message in refusal("evaluate", "--config-dir", ".", "--config-name", name)


def test_a_count_in_exponent_form_means_what_it_says(command):
    command("evaluate", "model=no_irs", "data.samples=1e1", "system.subcarriers=1e0", "output_dir=a")
    command("evaluate", "model=no_irs", "data.samples=10", "output_dir=b")
    assert numbers("a") == numbers("b")


def test_a_sweep_follows_interpolations(command):
    common = (*QUICK, "system.rx_chains=${system.tx_chains}")
    command("evaluate", *common, "sweep.key=system.tx_chains", "sweep.values=[4,8]", "output_dir=swept")
    command("evaluate", *QUICK, "system.tx_chains=8", "system.rx_chains=8", "output_dir=single")
    assert results("swept")[1]["rate"] == results("single")[0]["rate"]


@pytest.mark.draws
def test_the_command_and_python_give_the_same_grid(command):
    grid = (
        "sweep.key=system.snr_db",
        "sweep.values=[-30,-20]",
        "sweep.by=data.k_factor",
        "sweep.by_values=[0,5]",
    )
    command(
        "evaluate",
        "model=subspace",
        "data=rician",
        "system.irs=[4,4]",
        "data.samples=6",
        *grid,
        "output_dir=out",
    )
    result = sweeps.sweep(
        {"subspace": it.Subspace()},
        it.SyntheticChannels(it.Rician()),
        it.System(irs=(4, 4)),
        "system.snr_db",
        [-30, -20],
        6,
        by="data.k_factor",
        by_values=[0, 5],
    )
    assert [float(row["rate"]) for row in results("out")] == [row["rate"] for row in result.rows()]
    assert Path("out/results.tex").read_text() == result.latex()


def test_an_absurd_link_budget_is_pointed_out_and_the_path_is_named(command, capsys):
    arguments = ("evaluate", "model=no_irs", "data=rician", "system.irs=[2,2]", "data.samples=4")
    command(*arguments, "backend=torch")
    printed = capsys.readouterr().out
    assert "no real link has" in printed
    assert "system.snr_db" in printed
    assert "Backend: PyTorch." in printed
    command(*arguments, "system.snr_db=0")
    assert "warning" not in capsys.readouterr().out


def test_unfolded_holds_when_the_irs_carries_the_link(command):
    settings = "data=munich_site data.block_direct=true system.power_dbm=50 data.samples=96 output_dir=out"
    command("evaluate", *settings.split(), "model=[expert,unfolded,converged]")
    expert, unfolded, converged = (float(row["rate"]) for row in results("out"))
    assert expert < 0.9 * converged < 0.98 * converged < unfolded < converged


def test_groups_of_a_stored_site_are_reported_user_by_user_and_saved(command):
    settings = "data=munich data.users=3 system=single_antenna data.samples=4 data.weights=[1,2,0]"
    saving = "save.designs=true save.channels=true output_dir=out"
    command("evaluate", "model=[zero_forcing,multiuser]", *settings.split(), *saving.split())
    row = results("out")[1]
    close(float(row["rate"]), float(row["rate_user_1"]) + 2 * float(row["rate_user_2"]), 1e-5)
    design, system = it.load_designs("out/saved/designs_multiuser.npz")
    group = it.load_channels("out/saved/channels.npz")
    close(it.spectral_efficiency(design, group, system).mean(), float(row["rate"]), 1e-5)


@pytest.mark.draws
@pytest.mark.slow
def test_surfaces_and_objectives_are_set_swept_and_saved(command, refusal):
    small = [
        "evaluate",
        "data.samples=3",
        "system.irs=[4,4]",
        "data.block_direct=true",
        "system.power_dbm=70",
    ]
    command(
        *small,
        "model=expert",
        "surface=lossy",
        "sweep.key=surface.floor",
        "sweep.values=[0.2,1]",
        "output_dir=a",
    )
    Path("states.csv").write_text("real,imag\n0.9,0\n-0.8,0\n")
    command(*small, "model=expert", "sweep.key=surface", "sweep.values=[ideal,varactor]", "output_dir=b")
    command(
        *small,
        "model=expert",
        "surface=tabulated",
        "surface.path=states.csv",
        "save.designs=true",
        "output_dir=c",
    )
    (lossy, lossless), (ideal, real) = ([float(row["rate"]) for row in results(folder)] for folder in "ab")
    assert max(lossy, real) < lossless == pytest.approx(ideal, rel=1e-4)
    assert set(np.load("c/saved/designs_expert.npz")["irs_state"].flat) == {0, 1}
    command(
        *small, "model=[zero_forcing,general]", "data.users=3", "objective=proportional_fair", "output_dir=d"
    )
    greedy, fair = results("d")
    assert float(fair["objective"]) > float(greedy["objective"])
    assert float(fair["objective_ci95"]) > 0
    assert "did you mean surface.floor" in refusal(*small, "surface=lossy", "surface.flor=1")
    assert "one of ideal, lossy" in refusal(*small, "surface=loss")
    assert "add surface=NAME" in refusal(*small, "surface.floor=0.5")


def test_a_log_becomes_a_channel_and_designs_become_patterns(command, refusal, capsys):
    random = np.random.default_rng(0)
    bits, hop = random.integers(0, 2, (60, 4)), 1e-4 * np.exp(7j * random.random(4))
    readings = 20 * np.log10(abs(1e-3 + (1 - 2 * bits) @ hop))
    rows = (f"0x{int(''.join(map(str, own)), 2):x}" for own in bits)
    lines = [f"{row}{row[-1] * 2};{dbm:.3f}" for row, dbm in zip(rows, readings, strict=True)]
    Path("log.csv").write_text("\n".join(["Pattern;Power", *lines]))
    given = ("data=log", "data.path=log.csv", "system.irs=[4,1]", "model=[greedy,converged,no_irs]")
    command(
        "evaluate", *given, "data.board=[4,3]", "pilots.feedback=power", "save.patterns=hex", "output_dir=out"
    )
    assert "dB rms" in capsys.readouterr().out
    for row in results("out")[:2]:  # the log has every pattern
        assert abs(10 * np.log10(2 ** float(row["rate"]) - 1) - 91 - readings.max()) < 0.02
    assert lines[readings.argmax()].split(";")[0] in Path("out/saved/patterns_greedy.csv").read_text()
    assert "board" in refusal("evaluate", *given)
    assert "irs_bits" in refusal("evaluate", *QUICK, "save.patterns=true")


def test_the_link_of_the_pilots_can_be_set_and_swept(command, refusal):
    small = (
        "model=bayesian_pursuit",
        "data.samples=4",
        "system.irs=[4,4]",
        "system.power_dbm=70",
        "pilots.slots=4",
    )
    command(
        "evaluate", *small, "sweep.key=pilots.feedback", "sweep.values=[coherent,power]", "output_dir=out"
    )
    command("evaluate", *small, "pilots.know_ti=false", "output_dir=blind")
    assert len({row["rate"] for row in results("out") + results("blind")}) == 3
    assert "feedback must be" in refusal("evaluate", *small, "pilots.feedback=rssi")
    assert "none of these models" in refusal("train", "pilots.feedback=power")


@pytest.mark.draws
@pytest.mark.parametrize("kind", ["mean", "cdf"])
@pytest.mark.slow
def test_the_least_power_is_swept_and_its_outages_are_shown(command, kind):
    problem = (
        "surface=star surface.coupled=true objective=min_power data.users=2 data.sides=[0,1] data.samples=4"
    )
    small = "system=single_antenna system.tx=[2,1] system.tx_chains=2 system.irs=[4,2] data=rician"
    swept = (
        f"sweep.key=objective.rate sweep.values=[1,2,30] figure.kind={kind} save.channels=true output_dir=out"
    )
    command("evaluate", "model=general", *f"{problem} {small} system.snr_db=0 {swept}".split())
    easy, harder, hopeless = results("out")
    assert float(easy["objective"]) < float(harder["objective"])
    assert (easy["unserved"], hopeless["unserved"], hopeless["objective"]) == (
        "0.0",
        "1.0",
        "-91.0",
    )  # the budget
    assert it.load_channels("out/saved/point_0/channels.npz").sides.tolist() == [[0, 1]] * 4


def test_a_geometry_follows_the_carrier_and_the_paper_s_model_refuses_another(command, refusal, capsys):
    quick = "model=expert", "data.samples=8"
    sweep = "sweep.key=system.carrier_hz", "sweep.values=[3.5e9,28e9]"
    command("evaluate", *quick, "data=geometry", *sweep, "output_dir=swept")
    command("evaluate", *quick, "data=geometry", "data.carrier_hz=3.5e9", "output_dir=low")
    low, high = (float(row["rate"]) for row in results("swept"))
    assert high + 5 < low == float(results("low")[0]["rate"])
    assert "no effect" not in capsys.readouterr().out
    assert "that of 28 GHz" in refusal("evaluate", *quick, *sweep)
    assert "that of 28 GHz" in refusal("evaluate", *quick, "system.carrier_hz=3.5e9")
    command("evaluate", *quick, "system.carrier_hz=3.5e9", "data.los_intercept_db=43.3")


@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        ("data.users=1000", "256"),
        ("model=bayesian_pursuit pilots.slots=100000", "65,536"),
        ("surface=beyond_diagonal surface.group_size=4096 system.irs=[64,64]", "1,024"),
    ],
)
def test_sizes_past_real_use_are_refused(refusal, settings, limit):
    assert f"from 1 to {limit}" in refusal("evaluate", *settings.split())


def test_the_commands_pass_on_names_and_rows(command):
    folder, siso = DATA / "measurements", "system.irs=[4,4]"
    Path("log.csv").write_text((folder / "three_angles.csv").read_text().replace("power", "S21"))
    log = "data=log", "data.path=log.csv", "data.names.power_dbm=S21", "data.where.angle=4"
    command("evaluate", *log, siso, "model=subspace", "output_dir=log")
    cell = "surface=tabulated", f"surface.path={folder / 'touchstone_v1'}", "surface.names.states=S11"
    command("evaluate", *cell, "system.carrier_hz=26e9", "model=expert", "data.samples=2", "output_dir=cell")
    assert [results(name)[0]["feasible"] for name in ("log", "cell")] == ["true"] * 2
