"""The docs against the code."""

import ast
import re
import shlex
import shutil
import subprocess
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path
from unittest import mock

import hydra
import pytest
import yaml

import irstorch as it
from irstorch.cli.job import CONF, SECTION, flatten, shipped
from irstorch.cli.settings import GENERATORS
from tests.helpers import ROOT, results, sample
from tests.test_docstrings import PUBLIC
from tools.config_reference import config_tables

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_print_what_the_page_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
        assert capsys.readouterr().out.splitlines() == re.findall(r"# prints (.*)", block)


def test_the_worked_example_trains_and_beats_its_start(command):
    page = ROOT / "docs" / "own-model.md"
    Path("my_refiner.py").write_text(blocks(page, "python")[2])
    for line in blocks(page, "sh")[1].replace("\\\n", " ").splitlines():
        name, *overrides = shlex.split(line)
        command(name.removeprefix("irstorch-"), *overrides)
    rows = {row["model"]: float(row["rate"]) for row in results("outputs/refiner-test")}
    assert rows["checkpoint"] > 1.003 * rows["untrained"]


@pytest.mark.slow
def test_the_commands_take_a_users_own_problem(command, refusal):
    page = ROOT / "docs" / "own-problem.md"
    Path("my_problem.py").write_text(blocks(page, "python")[0])
    _, _, *overrides = shlex.split(blocks(page, "sh")[0].replace("\\\n", " "))
    command("evaluate", *overrides)
    narrow, _, wide, aware = (float(row["objective"]) for row in results("outputs/secrecy"))
    assert narrow < wide < aware
    problem = [
        word for word in overrides if not word.startswith(("model", "sweep", "output_dir", "data.samples"))
    ]
    short = ["trainer.accelerator=cpu", "data.samples=2", "validation_samples=2", "data.batch_size=2"]
    with mock.patch("irstorch.training.dashboard.Converged", partial(it.Converged, 2, 2)):
        command("train", *problem, *short, "trainer.max_steps=2", "output_dir=run")
        assert "your own code" in refusal("train", "resume=run/checkpoints/last.ckpt", "trainer.max_steps=3")
        command("train", *problem, *short, "resume=run/checkpoints/last.ckpt", "trainer.max_steps=3")
    assert [row["feasible"] for row in results("run")] == ["true"] * 4
    with pytest.raises(ValueError, match="trained for the objective secrecy"):
        it.load_model("run/checkpoints/best.ckpt")(sample(), it.System())
    command(
        "evaluate",
        *problem,
        "data.samples=2",
        "model=no_irs",
        "checkpoint=run/checkpoints/best.ckpt",
        "output_dir=again",
    )
    assert float(results("again")[1]["objective"]) == pytest.approx(
        float(results("run")[3]["objective"]), rel=1e-4
    )


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
@pytest.mark.parametrize(
    "settings", ["system=few_bit", "system.subcarriers=3 system.irs=[6,4]", "data=file data.path=dense.npz"]
)
def test_octave_recomputes_the_rates_of_saved_designs(command, settings):
    it.save_channels(sample().dense(it.System()), "dense.npz")
    saving = "save.designs=true save.channels=true save.format=mat output_dir=home"
    command("evaluate", "model=unfolded", "data.samples=4", *settings.split(), *saving.split())
    script = (
        f"addpath('{ROOT / 'examples'}'); rates = check_design('home/saved', 'unfolded'); disp(mean(rates))"
    )
    run = subprocess.run(["octave", "--eval", script], check=True, capture_output=True, text=True)
    assert float(run.stdout.split()[-1]) == pytest.approx(float(results("home")[0]["rate"]), abs=2e-4)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text(encoding="utf-8")):
        text = (page.parent / (target or page.name)).read_text(encoding="utf-8")
        titles = re.findall(r"^#+ (.*)", text, re.M)
        assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles], target


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    pages = [page.relative_to(ROOT).as_posix() for page in PAGES[1:] if not page.name.startswith("api-")]
    assert [page for page in pages if f"({page})" not in readme] == []


def test_the_readme_quotes_the_leaderboard():
    quoted = re.findall(
        r"^\| `(\w+)`.* \| ([\d,]+) \| ([\d.]+ ± [\d.]+) \|$", PAGES[0].read_text("utf-8"), re.M
    )
    board = (
        (ROOT / "docs/leaderboard.md").read_text("utf-8").partition("## csi_error")[2].partition(": 60")[0]
    )
    assert len(quoted) == 4
    for name, time, score in quoted:
        assert re.search(rf"^\| {name} \| {score} \|.* {time} \|$", board, re.M)


def test_every_config_key_is_in_the_reference_with_its_meaning():
    rows = re.findall(
        r"^\| `([\w.]+)` \| `.*` \| (.*) \|$", config_tables().partition("## `model=`")[0], re.M
    )
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        sources = [*GENERATORS, "file", "log", "own"]
        keys = {
            key
            for command in ("train", "evaluate")
            for x in sources
            for key in flatten(shipped(command, f"data={x}"))
        }
    keys = {key.removesuffix(".name") if SECTION.match(key) or key == "model.name" else key for key in keys}
    sections = {key.rpartition(".")[0] for key in keys} | {"model"}
    assert keys - sections - {key for key, _ in rows} == {
        "optimizer._target_",
        "schedule._target_",
    }  # the presets
    assert [key for key, meaning in rows if not meaning] == []


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == it.__version__


def test_no_folder_reaches_for_the_private_names_of_another():
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.glob("irstorch/**/*.py")}

    def private(name):
        return (
            name.startswith("_") and not name.startswith("__") and not hasattr(it.Design, name)
        )  # a named tuple's

    defined = defaultdict(set)
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef) or isinstance(getattr(node, "ctx", None), ast.Store):
                names = (getattr(node, field, None) for field in ("name", "attr", "id"))
                defined[next(filter(None, names), "")].add(path.parent)
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                parts = (node.module or "").split(".")
                if node.level > 1 or (path.parent.name == "irstorch" and node.module):
                    assert not any(map(private, [*parts, *(alias.name for alias in node.names)])), path
            elif isinstance(node, ast.Attribute) and private(node.attr) and node.attr in defined:
                # A family of models may use the protected members of the base classes above it.
                assert defined[node.attr] & set(path.parents[:2]) - {ROOT / "irstorch"}, (
                    f"{path}:{node.lineno} uses {node.attr}"
                )


def test_the_api_reference_has_the_public_names():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES if page.name.startswith("api-"))
    base_of_the_sources = "irstorch.channels.sources.base.ChannelSource"
    assert sorted(re.findall(r"^::: (.*)", text, re.M)) == sorted([*PUBLIC, base_of_the_sources])


def test_importing_the_package_loads_no_framework():
    heavy = "{'lightning', 'hydra', 'matplotlib', 'scipy', 'h5py'}"
    subprocess.run(
        [sys.executable, "-c", f"import sys, irstorch; assert not {heavy} & set(sys.modules)"],
        check=True,
        cwd=ROOT,
    )
