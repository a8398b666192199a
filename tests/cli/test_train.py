import json
import shlex
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import irstorch as it
from tests.helpers import ROOT, close, results, sample

SIZES = ("system.irs=[4,4]", "system.tx=[4,2]", "system.rx=[2,3]", "data.samples=12")
QUICK = (
    *SIZES,
    "data.batch_size=4",
    "validation_samples=8",
    "trainer.log_every_n_steps=1",
    "trainer.accelerator=cpu",
)
OWN = "model._target_=own.Own"
OWN_SOURCE = """
import os, signal, torch, irstorch
from irstorch import stages

class Own(torch.nn.Module):
    def __init__(self, width=3):
        super().__init__()
        middle = torch.nn.BatchNorm1d(width), torch.nn.Dropout(0.2)
        self.net = torch.nn.Sequential(torch.nn.Linear(1, width), *middle, torch.nn.Linear(width, 1))
        self.calls = 0

    def forward(self, channel, system):
        bound = irstorch.bind(channel, system)
        phases = stages.phases_of(stages.align_irs(bound))
        features = phases.reshape(-1, 1)
        if self.training:
            self.calls += 1
            with open(f"seen{os.environ.get('LOCAL_RANK', 0)}.txt", "a") as log:
                print(*channel.tr.aod_az[:, 0].tolist(), file=log)
            if str(self.calls) == os.environ.get("KILL_AT"):
                os.kill(os.getpid(), signal.SIGKILL)
            if str(self.calls) == os.environ.get("TERM_AT"):
                os.kill(os.getpid(), signal.SIGTERM)
            if str(self.calls) == os.environ.get("INT_AT"):
                os.kill(os.getpid(), signal.SIGINT)
            last_rank = os.environ.get("LOCAL_RANK", "1") == "1"
            if last_rank and str(self.calls) in os.environ.get("NAN_AT", "").split():
                features = features * torch.nan
        total = bound.reflect(stages.irs_from_phases(phases + self.net(features).view_as(phases), system))
        return stages.whitened_design(total, *stages.select_beams(total))

class Loud(Own):
    def forward(self, channel, system):
        design = super().forward(channel, system)
        return design._replace(baseband_precoder=2 * design.baseband_precoder)
"""


@pytest.fixture(autouse=True)
def own_model(tmp_path):
    (tmp_path / "own.py").write_text(OWN_SOURCE)


def weights(folder, name="last"):
    return torch.load(f"{folder}/checkpoints/{name}.ckpt", weights_only=True)["state_dict"]


def assert_same_weights(a, b):
    torch.testing.assert_close(weights(a), weights(b), rtol=0, atol=0)


@pytest.mark.draws
def test_a_run_writes_checkpoints_a_dashboard_and_a_test_table(command):
    command(
        "train",
        *QUICK,
        "+model.steps=2",
        "trainer.max_steps=3",
        "trainer.val_check_interval=2",
        "output_dir=run",
    )
    assert torch.load("run/checkpoints/last.ckpt", weights_only=True)["global_step"] == 3
    assert it.load_model("run/checkpoints/best.ckpt").steps == 2
    command("evaluate", *SIZES, "model=expert", "checkpoint=run/checkpoints/best.ckpt", "output_dir=test")
    assert [row["model"] for row in results("run")] == ["expert", "subspace", "untrained", "learned"]
    close(float(results("test")[-1]["gain"]), float(results("run")[-1]["gain"]), 1e-6)
    events = {
        name: EventAccumulator(f"run/tensorboard/{name}").Reload()
        for name in ("learned", "expert", "no_irs", "digital_limit")
    }
    assert all(
        [point.step for point in run.Scalars("validation/rate")] == [0, 2, 3] for run in events.values()
    )
    learned, expert = (events[name].Scalars("validation/rate")[-1].value for name in ("learned", "expert"))
    close(events["learned"].Scalars("validation/gain_over_expert")[-1].value, learned - expert, 1e-4)
    close(events["learned"].Scalars("unfolded/rate_after_step_2")[-1].value, learned, 1e-5)
    tags = events["learned"].Tags()
    assert "gradient_norm/total" in tags["scalars"]
    assert set(tags["images"]) == {"design/irs_phases", "design/beam_patterns", "rates/distribution"}
    assert tags["histograms"] == ["validation/rate_distribution"]
    assert "_hparams_/session_start_info" in events["learned"].PluginTagToContent("hparams")


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_weights_of_an_unbroken_one(command, monkeypatch):
    arguments = [*QUICK, OWN, "trainer.max_steps=7", "trainer.val_check_interval=3"]
    command("train", *arguments, "output_dir=whole")
    with monkeypatch.context() as patch:
        patch.setenv("KILL_AT", "6")
        assert (
            subprocess.run(
                [sys.executable, ROOT / "train.py", *arguments, "output_dir=killed"], timeout=300
            ).returncode
            == -9
        )
    command("train", OWN, "resume=killed/checkpoints/last.ckpt")
    assert_same_weights("killed", "whole")
    steps = [
        [
            point.step
            for point in EventAccumulator(f"{run}/tensorboard/learned").Reload().Scalars("validation/rate")
        ]
        for run in ("killed", "whole")
    ]
    assert steps[0] == steps[1]


def test_a_finished_run_can_be_extended_but_not_altered(command, refusal):
    arguments = ("train", *QUICK, "model=residual", "variants=[{},{irs_bits:1}]", "data.gain_error=0.1")
    command(*arguments, "trainer.max_steps=5", "output_dir=whole")
    command(*arguments, "trainer.max_steps=3", "output_dir=part")
    assert "seed=0" in refusal("train", "resume=part/checkpoints/last.ckpt", "seed=1")
    assert "already holds a run" in refusal(*arguments, "trainer.max_steps=3", "output_dir=part")
    command("train", "resume=part/checkpoints/last.ckpt", "trainer.max_steps=5", "output_dir=more")
    assert_same_weights("more", "whole")
    command("train", "resume=more/checkpoints/last.ckpt")
    assert_same_weights("more", "whole")


def test_resuming_heeds_config_files_and_loses_no_checkpoint(command, refusal):
    command("train", *QUICK, "init=residual", "trainer.max_steps=1", "output_dir=first")
    resume = "resume=first/checkpoints/last.ckpt"
    assert "start anew" in refusal("train", resume, "+experiment=csi_error")
    # A best score that no later step can reach.
    for name in ("best", "last"):
        checkpoint = torch.load(f"first/checkpoints/{name}.ckpt", weights_only=True)
        checkpoint["callbacks"]["LastAndBest"]["best"] = 1e3
        torch.save(checkpoint, f"first/checkpoints/{name}.ckpt")
    Path("mine.yaml").write_text("defaults: [train, _self_]\ntrainer: {max_steps: 3}\noutput_dir: second\n")
    command("train", "--config-dir", ".", "--config-name", "mine", resume)
    assert torch.load("second/checkpoints/last.ckpt", weights_only=True)["global_step"] == 3
    assert isinstance(it.load_model("second/checkpoints/last.ckpt"), it.ResidualRefiner)
    torch.testing.assert_close(weights("second", "best"), weights("first", "best"), rtol=0, atol=0)
    assert "further on" in refusal("train", resume, "output_dir=second")
    assert "run of train" in refusal("evaluate", "output_dir=second", "overwrite=true")


def test_a_failure_in_mid_save_leaves_the_last_checkpoint_whole(command, refusal, monkeypatch):
    command("train", *QUICK, "model=residual", "trainer.max_steps=1", "output_dir=run")
    before = Path("run/checkpoints/last.ckpt").read_bytes()

    def half_a_save(content, stream):
        stream.write(b"PK")
        stream.flush()
        assert Path("run/checkpoints/last.ckpt").read_bytes() == before  # what a kill would leave
        raise OSError("disk full")

    monkeypatch.setattr(torch, "save", half_a_save)
    assert "disk full" in refusal("train", "resume=run/checkpoints/last.ckpt", "trainer.max_steps=2")
    assert Path("run/checkpoints/last.ckpt").read_bytes() == before


def test_a_non_finite_loss_never_reaches_the_weights(command, monkeypatch):
    command("train", *QUICK, OWN, "trainer.max_steps=2", "output_dir=clean")
    monkeypatch.setenv("NAN_AT", "3 4")
    command("train", *QUICK, OWN, "trainer.max_steps=4", "output_dir=spoiled")
    assert_same_weights("spoiled", "clean")


@pytest.mark.slow
def test_two_ranks_share_one_stream_and_skip_a_bad_step_together(command, monkeypatch):
    command("train", *QUICK, OWN, "trainer.max_steps=6", "output_dir=one")
    alone = Path("seen0.txt").read_text().splitlines()
    Path("seen0.txt").unlink()
    monkeypatch.setenv("NAN_AT", "2")
    subprocess.run(
        [
            sys.executable,
            ROOT / "train.py",
            *QUICK,
            OWN,
            "trainer.max_steps=3",
            "trainer.devices=2",
            "output_dir=two",
        ],
        check=True,
        timeout=300,
    )
    assert [Path(f"seen{rank}.txt").read_text().splitlines() for rank in (0, 1)] == [alone[::2], alone[1::2]]
    assert all(value.isfinite().all() for value in weights("two").values())
    assert results("two")[0]["rate"] == results("one")[0]["rate"]


@pytest.mark.slow
def test_two_ranks_in_a_multirun_train_like_one_with_twice_the_batch(command):
    arguments = ["model=residual", *QUICK, "trainer.max_steps=3", "dtype=float64"]
    command("train", *arguments, "data.batch_size=8", "output_dir=one")
    launch = [sys.executable, ROOT / "train.py", "--multirun", "trainer.devices=2"]
    subprocess.run([*launch, *arguments, "output_dir=two"], check=True, timeout=300)
    two, one = (it.load_model(f"{run}/checkpoints/last.ckpt").state_dict() for run in ("two/0", "one"))
    torch.testing.assert_close(two, one, rtol=0, atol=1e-6)


def test_an_own_model_is_rebuilt_only_from_a_class_that_the_caller_gives(command, refusal):
    command("train", *QUICK, OWN, "+model.width=5", "trainer.max_steps=1", "output_dir=run")
    with pytest.raises(ValueError, match=r"own\.Own, which irstorch does not import"):
        it.load_model("run/checkpoints/best.ckpt")
    assert it.load_model("run/checkpoints/best.ckpt", sys.modules["own"].Own).net[0].out_features == 5
    assert "repeat its settings" in refusal("train", "resume=run/checkpoints/last.ckpt")
    command(
        "evaluate",
        *SIZES,
        "model=expert",
        "checkpoint=run/checkpoints/best.ckpt",
        "checkpoint_class=own.Own",
        "output_dir=test",
    )
    assert results("test")[-1]["rate"] == results("run")[-1]["rate"]


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.slow
def test_fine_tuning_on_a_file_tests_on_held_out_users(command, capsys, dense):
    channel, system = sample(20), it.System(irs=(4, 4), tx=(4, 2), rx=(2, 3))
    it.save_channels(channel.dense(system) if dense else channel, "mine.npz")
    file = ("data=file", "data.path=mine.npz")
    command(
        "train",
        *QUICK,
        *file,
        "init=unfolded",
        "optimizer.learning_rate=1e-6",
        "trainer.max_steps=2",
        "output_dir=run",
    )
    close(
        weights("run")["model.update.irs.out.weight"],
        it.pretrained("unfolded").update.irs.out.weight.detach(),
        atol=3e-6,  # two steps of Adam
    )
    evaluation = ("evaluate", *SIZES, *file, "model=subspace", "checkpoint=run/checkpoints/best.ckpt")
    command(*evaluation, "data.split=test", "output_dir=held_out")
    assert results("held_out")[-1]["rate"] == results("run")[-1]["rate"]
    for wider in ([], ["data.split=test", "data.fractions=[0.4,0.1,0.5]"]):
        command(*evaluation, *wider, "output_dir=wider", "overwrite=true")
        assert float(results("wider")[-1]["rate"]) == pytest.approx(float(results("run")[-1]["rate"]))
        assert "Left out for all models" in capsys.readouterr().out


def test_an_experiment_runs_in_double_precision(command):
    command(
        "train",
        *QUICK,
        "model=residual",
        "+experiment=csi_error",
        "dtype=float64",
        "trainer.max_steps=2",
        "output_dir=run",
    )
    model = it.load_model("run/checkpoints/last.ckpt")
    assert model.hedge
    torch.testing.assert_close(
        {f"model.{k}": v for k, v in model.state_dict().items()}, weights("run"), rtol=0, atol=0
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("model=expert", "nothing to train"),
        ("+model.stps=3", "did you mean model.steps"),
        ("model=gnn optimizer.half_life_steps=3", "needs schedule=halving"),
        ("+model.hidden=0", "hidden must be"),
        ("model._target_=torch.nn.LazyBatchNorm1d", "model(channel, system)"),
        ("trainer.max_step=3", "did you mean trainer.max_steps"),
        ("+trainer.nonsense=3", "unknown config key trainer.nonsense"),
        ("trainer.max_steps=0", "trainer.max_steps"),
        ("optimizer.learning_rate=-1", "learning_rate"),
        ("train_power_dbm=[60,30]", "in that order"),
        ("variants=[{bits:1}]", "variants must be"),
        ("resume=absent.ckpt", "no checkpoint at"),
        ("init=residual model=unfolded", "does not fit"),
        ("data.batch_size=100000000", "memory holds"),
        ("objective=proportional_fair", "needs groups"),
        ("+optimizer.betta=1", "unknown config key optimizer.betta"),
    ],
)
def test_mistakes_get_one_line(refusal, overrides, message):
    assert message in refusal("train", *overrides.split(), "output_dir=out")
    assert not Path("out").exists()


@pytest.mark.slow
def test_a_terminated_run_fails_and_prints_the_command_that_finishes_it(command, monkeypatch):
    arguments = [*QUICK, OWN, "trainer.max_steps=5", "trainer.val_check_interval=2"]
    with monkeypatch.context() as patch:
        patch.setenv("TERM_AT", "3")
        launch = [sys.executable, ROOT / "train.py", *arguments, "output_dir=stopped"]
        run = subprocess.run(launch, timeout=300, capture_output=True, text=True)
    assert run.returncode == 143
    command("train", *shlex.split(run.stdout.splitlines()[-1])[2:])
    command("train", *arguments, "output_dir=whole")
    assert_same_weights("stopped", "whole")


def test_validation_counts_steps_under_accumulation_and_any_optimiser(command):
    options = "+trainer.accumulate_grad_batches=3 trainer.max_steps=4 trainer.val_check_interval=2"
    command(
        "train",
        *QUICK,
        OWN,
        *options.split(),
        "train_power_dbm=40",
        "optimizer=sgd",
        "schedule=cosine",
        "output_dir=run",
    )
    events = EventAccumulator("run/tensorboard/learned").Reload()
    assert [point.step for point in events.Scalars("validation/rate")] == [0, 2, 4]
    assert min(events.Tags()["scalars"]) == "0_overview/rate"
    (group,) = torch.load("run/checkpoints/last.ckpt", weights_only=True)["optimizer_states"][0][
        "param_groups"
    ]
    assert (group["momentum"], group["lr"]) == (0.9, pytest.approx(0))


def test_checkpoints_of_two_own_classes_are_compared_by_name_and_a_cheat_is_marked(command, capsys):
    for name in ("Own", "Loud"):
        command("train", *QUICK, f"model._target_=own.{name}", "trainer.max_steps=1", f"output_dir={name}")
        assert ("transmit power: 4 times the budget" in capsys.readouterr().out) == (name == "Loud")
        events = EventAccumulator(f"{name}/tensorboard/learned").Reload()
        assert events.Scalars("validation/feasible")[-1].value == (name == "Own")
    named = [f"checkpoint.my_{n}={n}/checkpoints/best.ckpt" for n in ("Own", "Loud")]
    command("evaluate", *SIZES, "model=[]", *named, "checkpoint_class=[own.Loud,own.Own]", "output_dir=both")
    assert [(row["model"], row["feasible"]) for row in results("both")] == [
        ("my_Own", "true"),
        ("my_Loud", "false"),
    ]
    assert results("both")[0]["rate"] == results("Own")[-1]["rate"]


@pytest.mark.draws
@pytest.mark.slow
def test_training_for_groups_and_for_pilots(command):
    short = (*QUICK, "trainer.max_steps=2")
    command(
        "train",
        *short,
        "data.users=2",
        "objective=proportional_fair",
        "+model.steps=2",
        "model=multiuser",
        "output_dir=groups",
    )
    assert it.load_model("groups/checkpoints/best.ckpt").objective == "proportional_fair"
    assert "validation/jain" in EventAccumulator("groups/tensorboard/learned").Reload().Tags()["scalars"]
    command("train", "+experiment=pilots", *short, "data=munich", "+model.slots=3", "output_dir=pilots")
    assert [row["model"] for row in results("pilots")] == [
        "bayesian_pursuit",
        "beam_sweep",
        "converged",
        "site_codebook",
        "untrained",
        "learned",
    ]
    assert "design/probes" in EventAccumulator("pilots/tensorboard/learned").Reload().Tags()["images"]


def test_groups_are_learned_from_pilots_and_a_file_of_matrices(command):
    system = it.System((8, 1), (1, 1), (4, 4), 8, 1, 1)
    it.save_channels(it.group_users(it.RicianSite().sample(40, system), 2), "groups.npz")
    data = ("data=file", "data.path=groups.npz", "system=rician_site", "system.irs=[4,4]")
    pilots = ("pilots.slots=3", "pilots.symbols=2", "pilots.uplink_snr_db=115")
    command(
        "train",
        "+experiment=pilots",
        *data,
        *pilots,
        "trainer.max_steps=2",
        "trainer.accelerator=cpu",
        "output_dir=run",
    )
    rows = {row["model"]: row for row in results("run")}
    assert list(rows) == ["lmmse", "converged", "site_codebook", "untrained", "learned"]
    assert float(rows["lmmse"]["nmse_db"]) < 0
    assert rows["learned"]["pilot_symbols"] == "6"
    assert it.load_model("run/checkpoints/best.ckpt").ti.steady


@pytest.mark.draws
@pytest.mark.parametrize(
    "problem",
    [
        "surface=active surface.power_dbm=-80 surface.noise_dbm=-100 objective=min_power objective.rate=1",
        "surface=star surface.switching=true data.users=2 data.sides=[0,1] objective=max_min",
        "surface=beyond_diagonal surface.group_size=2 data.users=2",
    ],
)
@pytest.mark.slow
def test_training_runs_on_blocks_amplifiers_and_two_sides(command, problem):
    small = "system=single_antenna system.irs=[2,2] data=rician system.snr_db=0 trainer.accelerator=cpu"
    short = "data.samples=2 validation_samples=2 data.batch_size=2 trainer.max_steps=2 +model.steps=2"
    with mock.patch("irstorch.training.dashboard.Converged", partial(it.Converged, 1, 1)):
        command("train", "model=general", *f"{problem} {small} {short} output_dir=run".split())
    assert {row["feasible"] for row in results("run")} == {"true"}


def test_a_run_with_an_older_algorithm_resumes_in_its_own_folder(command):
    command("train", *QUICK, "model=unfolded", "trainer.max_steps=2", "output_dir=run")
    record, last = Path("run/.irstorch-run.json"), "run/checkpoints/last.ckpt"
    claimed, checkpoint = json.loads(record.read_text()), torch.load(last, weights_only=True)
    claimed["identity"]["model.search_steps"] = 0
    old = checkpoint["irstorch"]
    old["format_version"], old["arguments"]["search_steps"], old["run"]["config"]["model"]["search_steps"] = (
        2,
        0,
        0,
    )
    record.write_text(json.dumps(claimed))
    torch.save(checkpoint, last)
    command("train", f"resume={last}", "trainer.max_steps=3")
    assert torch.load(last, weights_only=True)["global_step"] == 3
    assert it.load_model(last).search_steps == 20


def test_a_resumed_run_may_repeat_its_source_alone(command, refusal):
    Path("my_channels.py").write_text("import irstorch\n\nclass Mine(irstorch.SalehValenzuela): ...\n")
    short = "trainer.accelerator=cpu", "data.samples=2", "validation_samples=2", "data.batch_size=2"
    command(
        "train", "model=residual", "data=my_channels.Mine", *short, "trainer.max_steps=1", "output_dir=run"
    )
    again = "resume=run/checkpoints/last.ckpt", "data=my_channels.Mine", "trainer.max_steps=2"
    assert "trained with data.batch_size=2" in refusal("train", *again, "data.batch_size=3")
    command("train", *again)
    assert torch.load("run/checkpoints/last.ckpt")["global_step"] == 2


@pytest.mark.slow
def test_groups_from_pilots_show_each_user(command):
    short = "trainer.max_steps=1", "data.samples=2", "validation_samples=2", "data.batch_size=2"
    command("train", "+experiment=rician_site", *short, "trainer.accelerator=cpu", "output_dir=run")
    tags = EventAccumulator("run/tensorboard/learned").Reload().Tags()["scalars"]
    assert {"validation/min_rate", "validation/jain", "users/rate_3"} <= set(tags)


@pytest.mark.parametrize(("name", "status"), [("TERM_AT", 143), ("INT_AT", 130)])
def test_a_run_that_is_stopped_before_any_validation_keeps_its_steps(command, monkeypatch, name, status):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    run = "train", *QUICK, OWN, "trainer.max_steps=5"
    command(*run, "output_dir=whole")
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:  # noqa: PT012
        patch.setenv(name, "3")
        command(*run, "output_dir=cut")
    assert (stop.value.code, torch.load("cut/checkpoints/last.ckpt")["global_step"]) == (status, 3)
    command(*run, "resume=cut/checkpoints/last.ckpt")
    assert all(map(torch.equal, weights("whole").values(), weights("cut").values()))


def test_a_batch_keeps_its_users_sides_through_ddps_transfer():
    from torch.distributed.utils import _recursive_to

    from irstorch.training.data import ChannelDataModule

    channel = it.group_users(sample(20), 1, sides=[1]).flat()
    batch = next(iter(ChannelDataModule(it.StoredChannels(channel), 4).train_dataloader()))
    truth, _, _ = _recursive_to((batch.to("cpu"),), torch.device("cpu"), False)[0][0]
    assert truth.sides.all()


@pytest.mark.parametrize(
    ("settings", "model", "interval"),
    [
        ("", "RobustRefiner", 100),
        ("data=munich", "UnfoldedRefiner", 100),
        ("task=jiang2021", "PilotNetwork", 1000),
        ("model=gnn trainer.val_check_interval=7", "GNN", 7),
        ("surface=lossy", "GeneralRefiner", 50),
        ("init=residual", "ResidualRefiner", 100),
    ],
)
@pytest.mark.parametrize("flag", ["--cfg job", "--help"])
def test_the_config_that_is_shown_is_the_one_that_runs(command, capsys, flag, settings, model, interval):
    with pytest.raises(SystemExit) as stop:
        command("train", *f"{flag} {settings} output_dir=out".split())
    shown = yaml.safe_load(capsys.readouterr().out.rpartition("prints alone:")[2])
    assert (stop.value.code, Path("out").exists()) == (None, False)
    assert (shown["model"]["_target_"], shown["trainer"]["val_check_interval"]) == (
        f"irstorch.{model}",
        interval,
    )
