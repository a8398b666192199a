"""Building and finding the kernels."""

import platform
import runpy
import shutil
import sys

import pytest

import irstorch as it
from irstorch.native import backends, kernel_files
from tests.helpers import ROOT


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    """The kernels' folder in a copy of the source, without its libraries."""
    for folder in ("tools", "irstorch/native"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("*.so"))
    folder = tmp_path / "irstorch/native/kernels"
    for module in (kernel_files, backends):
        monkeypatch.setattr(module, "KERNELS", folder)
    monkeypatch.setattr(kernel_files, "MAIN", folder / "kernels.cpp")
    return folder


def script(kernels):
    return runpy.run_path(str(kernels.parents[2] / "tools/build_kernels.py"))


def test_only_what_is_compiled_names_the_library(kernels):
    name = kernel_files.library_path("portable")
    for stray in ("lanes.h.orig", "lanes copy.h", "._lanes.h"):
        (kernels / stray).write_text("stray")
    assert kernel_files.library_path("portable") == name
    for header in set(ROOT.glob("irstorch/native/kernels/*.h")):
        (kernels / header.name).write_text(header.read_text() + "\n")
        name, before = kernel_files.library_path("portable"), name
        assert name != before


def test_a_failed_build_keeps_working_kernels(kernels, monkeypatch):
    working = kernel_files.library_path("portable")
    working.touch()
    monkeypatch.setenv("CXX", "false")
    assert script(kernels)["build"]() == []
    assert list(kernels.glob("*.so*")) == [working]


def test_kernels_that_are_lost_say_so_and_how_to_get_them_back(kernels):
    (kernels / "portable-000000000000.so").touch()
    with pytest.warns(it.IrstorchWarning, match=r"without its native kernels.*build_kernels\.py"):
        assert backends._load.__wrapped__()[0] is None
    shutil.rmtree(kernels.parents[2] / "tools")
    with pytest.warns(it.IrstorchWarning, match="--force-reinstall --no-deps"):
        backends._load.__wrapped__()


def test_windows_gets_no_kernels(kernels, monkeypatch):
    build = script(kernels)["build"]
    monkeypatch.setattr(sys, "platform", "win32")
    assert build() == []
    assert "Windows" in backends._load.__wrapped__()[1]


@pytest.mark.parametrize(
    ("version", "machine"), [("14.6.1", "arm64"), ("26", "arm64"), ("10.15.7", "x86_64")]
)
def test_pip_takes_the_macos_tag(kernels, monkeypatch, version, machine):
    from packaging.tags import mac_platforms

    tag = script(kernels)["wheel_platform"]
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(platform, "mac_ver", lambda: (version, ("", "", ""), machine))
    monkeypatch.setattr(platform, "machine", lambda: machine)
    assert tag() == next(mac_platforms(tuple(map(int, f"{version}.0".split(".")[:2])), machine))


def test_the_parity_tests_passed_on_these_sources():
    assert kernel_files.unverified_files() == [], "run make verify-kernels"
