"""Logs of a real surface: reading them, fitting a channel to them, and saving patterns."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from tests.helpers import DATA, close

BOARD = it.System((1, 1), (1, 1), (4, 5), 1, 1, 1, power_dbm=0, irs_bits=1)
RANDOM = np.random.default_rng(0)
BITS = RANDOM.integers(0, 2, (90, 20))  # row by row, from the top left
BITS[1, :9] = 0
HOP = 1e-4 * (RANDOM.normal(size=20) + 1j * RANDOM.normal(size=20))
DBM = (20 * np.log10(abs(2e-3 + (1 - 2 * BITS) @ HOP)) + 0.1 * RANDOM.normal(size=90)).round(2)
IRS = torch.tensor(1.0 - 2 * BITS).view(-1, 5, 4).flip(1).mT.flatten(1)


def text(bits, between=""):
    return between.join(map(str, bits))


def hexed(bits):
    return f"{int(text(bits), 2):05x}"


def log(header, line):
    return "\n".join(
        [*header, *(line(n, bits, dbm) for n, (bits, dbm) in enumerate(zip(BITS, DBM, strict=True)))]
    )


PLAIN = log(["N; Pattern; Power"], lambda n, b, p: f"{n};0x{hexed(b)};{p};")
FORMS = {
    "hex": PLAIN,
    "unpadded": log(["pattern,power"], lambda n, b, p: f"{int(text(b), 2):#x},{p}"),
    "bare_hex": log(["Config\tRSSI (dBm)"], lambda n, b, p: f"{hexed(b).upper()}\t{p}"),
    "bits": log(["Power [dBm]|Pattern||"], lambda n, b, p: f"{p}|'{text(b)}||"),
    "decimal_commas": PLAIN.replace(".", ","),
    "quoted": log(["Pattern,Power"], lambda n, b, p: f'"[{text(b, ", ")}]","{str(p).replace(".", ",")}"'),
    "signs": log(["states;tx power;rx power"], lambda n, b, p: f"{text(1 - 2 * b, ' ')};10;{p} dBm"),
    "caption": "RIS pattern and power log, Höhe 2 m\n\n" + PLAIN,
    "columns": log([",".join([*(f"e{n}" for n in range(20)), "dBm"])], lambda n, b, p: f"{text(b, ',')},{p}"),
    "no_header": log(["A run"], lambda n, b, p: f"{n} {text(b)} {p}"),
    "matrix": log([], lambda n, b, p: f"{text(b, ',')},{p}"),
    "milliwatts": log(["Pattern;Power (mW)"], lambda n, b, p: f"0x{hexed(b)};{10 ** (p / 10):.12e}"),
}


def read(tmp_path, content, system=BOARD, encoding="utf-8", **options):
    (tmp_path / "log.csv").write_text(content, encoding)
    return it.load_patterns(tmp_path / "log.csv", system, **options)


@pytest.mark.parametrize("form", FORMS)
def test_logs_are_read_as_people_save_them(form, tmp_path):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252"):
        irs, power_dbm = read(tmp_path, FORMS[form].replace("\n", "\r\n"), encoding=encoding)
        assert (irs - IRS).abs().max() < 1e-6
        close(power_dbm, torch.tensor(DBM))


@pytest.mark.parametrize(
    "cell", ["1.10011E+19", "1,1E+19", "101100101", "0", "11,001,100", "0x123456", "", "xyz"]
)
def test_a_spoilt_pattern_is_named_by_its_row(cell, tmp_path):
    content = log(["Pattern;Power"], lambda n, b, p: f"{cell if n == 6 else text(b)};{p}")
    with pytest.raises(ValueError, match=r"row 7 \(line 8\)") as error:
        read(tmp_path, content)
    assert "spreadsheet" in str(error.value) or not re.fullmatch(r"[\d.,E+]+", cell)


def test_other_faults_of_a_log_are_named(tmp_path):
    rounded = log(["Pattern;Power"], lambda n, b, p: f"1{text(b)[1:15]}00000;{p}")
    for content, system, options, message in (
        (rounded, BOARD, {}, "from line 2 on.*spreadsheet"),
        (PLAIN, replace(BOARD, irs=(16, 16)), {}, "256 elements.*system.irs"),
        (PLAIN, replace(BOARD, irs_bits=None), {}, "irs_bits"),
        (PLAIN, replace(BOARD, irs=(4, 1)), {"board": (4, 5)}, "line 2 gives different states"),
        (PLAIN.replace(str(DBM[3]), "n/a"), BOARD, {}, "not a number"),
        ("Pattern;format_version\n0x00000;2", BOARD, {}, "format 2"),
    ):
        with pytest.raises(ValueError, match=message):
            read(tmp_path, content, system, **options)


@pytest.mark.parametrize("form", ["hex", "bits", "states"])
@pytest.mark.parametrize("surface", [{"irs_bits": 1}, {"irs_bits": 2}, {"surface": [0.9j, 0.8, -0.7]}])
def test_saved_patterns_come_back(form, surface, tmp_path):
    states = surface.get("surface")
    system = replace(
        BOARD, **{"irs_bits": None, "surface": it.surfaces.Tabulated(states)} if states else surface
    )
    irs = it.stages.irs_from_phases(7 * torch.rand(6, 20), system)
    it.save_patterns(irs, system, tmp_path / "out.csv", form, board=(8, 5))
    assert (it.load_patterns(tmp_path / "out.csv", system, board=(8, 5)).irs - irs).abs().max() < 1e-6


def test_the_top_left_element_is_the_highest_bit(tmp_path):
    irs = torch.ones(1, 20, dtype=torch.cfloat)
    irs[0, 4] = -1  # the first column, and the last row from the bottom
    it.save_patterns(irs, BOARD, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "N;Pattern;format_version\n0;0x80000;1\n"
    with pytest.raises(ValueError, match="no state"):
        it.save_patterns(1j * irs, BOARD, tmp_path / "out.csv")


@pytest.mark.parametrize(("static", "states"), [(2e-3, 2), (0, 2), (3e-4, 4)])
def test_a_fit_predicts_new_readings_and_knows_how_well(static, states):
    random = np.random.default_rng(1)
    irs = np.exp(2j * np.pi / states * random.integers(0, states, (500, 20)))
    readings = 20 * np.log10(abs(static + irs @ HOP)) + 0.2 * random.normal(size=500)
    fit = it.fit_channel(irs[:250], readings[:250])
    error = float((fit.predict(irs[250:]) - torch.tensor(readings[250:])).square().mean().sqrt())
    assert error < 0.35
    assert 0.6 < fit.error_db / error < 1.6
    assert fit.undetermined == 0


def test_the_fitted_channel_gives_the_reading_at_0_dbm():
    fit = it.fit_channel(IRS, DBM)
    snr = it.digital_rate(IRS[:1].cfloat(), fit.channel, BOARD).exp2() - 1
    assert abs(10 * snr.log10() + BOARD.noise_dbm - DBM[0]) < 0.3


def test_a_fit_says_what_it_cannot_know():
    with pytest.warns(it.IrstorchWarning, match="undetermined: they fix only 20 combinations of the 40"):
        assert it.fit_channel(IRS.repeat(1, 2), DBM).undetermined == 20
    with pytest.warns(it.IrstorchWarning, match="30 patterns leave the 41 real unknowns"):
        it.fit_channel(IRS[:30], DBM[:30])
    with pytest.warns(it.IrstorchWarning, match="do not belong"):
        it.fit_channel(IRS, DBM[::-1])
    for irs, readings, message in (
        (IRS, DBM[1:], "must be"),
        (3 * IRS, DBM, "state numbers"),
        (IRS[:3], DBM[:3], "at least"),
    ):
        with pytest.raises(ValueError, match=message):
            it.fit_channel(irs, readings)


SQUARE = it.System((1, 1), (1, 1), (5, 5), 1, 1, 1, power_dbm=0, irs_bits=1)


def test_complex_readings_give_the_optimum_of_the_true_channel(tmp_path):
    irs, s21 = it.load_patterns(DATA / "measurements/analyser_log.mat", SQUARE)
    truth = np.load(DATA / "measurements/analyser_truth.npy")
    gains = np.r_[truth[0], truth[1:].reshape(5, 5)[:, ::-1].ravel()]  # stored column by column, from the top
    design = it.Converged()(it.fit_channel(irs, s21).channel, replace(SQUARE, noise_dbm=-60))
    turns = np.exp(2j * np.pi * np.arange(3600) / 3600)[:, None]
    best = abs(gains[0] + np.sign((gains[1:] * turns).real) @ gains[1:]).max()
    assert 20 * np.log10(best / abs(gains[0] + design.irs[0].numpy() @ gains[1:])) < 0.05
    it.save_patterns(irs, SQUARE, tmp_path / "log.csv")
    lines = (tmp_path / "log.csv").read_text().splitlines()
    cells = ["Re(S21);Im(S21)", *(f"{x.real!r};{x.imag!r}" for x in s21.tolist())]
    (tmp_path / "log.csv").write_text("\n".join(map(";".join, zip(lines, cells, strict=True))))
    assert torch.equal(it.load_patterns(tmp_path / "log.csv", SQUARE).power_dbm, s21)


@pytest.mark.parametrize("seed", range(3))
def test_no_floor_is_fitted_beside_a_strong_static_path(seed):
    random = np.random.default_rng(seed)
    irs, gains = random.choice([-1.0, 1.0], (150, 16)), 0.08 * np.exp(2j * np.pi * random.random(16))
    readings = 20 * np.log10(abs(1 + irs @ gains)) - 50 + 0.2 * random.standard_normal(150)
    assert it.fit_channel(irs, readings).floor_dbm == -np.inf
