"""Logs, tables of states and estimates, as instruments, solvers and spreadsheets save them."""

import json
import re
import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch.io.measurements.tables import MAX_TABLE_BYTES
from irstorch.surfaces import load_states
from tests.helpers import DATA, close

FOLDER = DATA / "measurements"
CASES = json.loads((FOLDER / "expected.json").read_text())
BOARD = it.System((1, 1), (1, 1), (2, 2), 1, 1, 1, irs_bits=1)
STATES = np.array([0.9, 0.5j, -0.25])


def read_case(name, case):
    if case["reader"] == "load_states":
        surface = load_states(FOLDER / name)
        return [surface.states, surface.frequencies_hz]
    system = it.System(case.get("tx", (1, 1)), (1, 1), case["irs"], 1, 1, 1, irs_bits=case.get("irs_bits"))
    if case["reader"] != "load_channels":
        return it.load_patterns(FOLDER / name, system)
    options = {key: case[key] for key in ("users", "names", "layout") if key in case}
    tr, ti, ir = it.load_channels(FOLDER / name, system=system, **options).flat()
    return [tr, ir.mT * ti]


@pytest.fixture
def text(tmp_path):
    """Writes a file, and turns warnings into errors."""

    def write(content, name="table.csv"):
        (tmp_path / name).write_text(content, "utf-8")
        return tmp_path / name

    with warnings.catch_warnings():
        warnings.simplefilter("error", it.IrstorchWarning)
        yield write


@pytest.mark.parametrize("name", [name for name in CASES if "twin" in CASES[name] and name != "estimate.mat"])
def test_a_file_reads_as_its_twin(name, text):
    for mine, twin in zip(*(read_case(x, CASES[name]) for x in (name, CASES[name]["twin"])), strict=True):
        assert mine is twin is None or torch.as_tensor(mine).shape == torch.as_tensor(twin).shape
        np.testing.assert_allclose(0 if mine is None else mine, 0 if twin is None else twin, rtol=1e-6)


@pytest.mark.parametrize("name", [name for name in CASES if "says" in CASES[name]])
def test_a_file_says_what_is_wrong(name, text):
    with pytest.raises((ValueError, it.IrstorchWarning)) as caught:
        read_case(name, CASES[name])
    assert CASES[name]["says"] in str(caught.value).replace(name, "")
    assert f'"{CASES[name].get("never_offers")}"' not in str(caught.value)


def test_a_noisy_cascade_loads_as_its_nearest_product():
    from scipy.io import loadmat

    with pytest.warns(it.IrstorchWarning, match="off by 5.1%"):
        cascade = read_case("estimate.mat", CASES["estimate.mat"])[1]
    noisy, clean = (loadmat(FOLDER / f"{name}.mat")["via"] for name in ("estimate", "estimate_clean"))
    error = cascade.view(12, 3, 16, 4).permute(0, 3, 2, 1).numpy() - clean
    assert np.linalg.norm(error) < 0.8 * np.linalg.norm(noisy - clean)


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        *[
            ("Power [dBm]", "-30"),
            ("RSSI", "-30"),
            ("Power w/ RIS", "-30"),
            ("Power (28 GHz)", "-30"),
            ("Power;W", "-30"),
            ("Source power (dBm);RSSI", "10;-30"),
            ("Power (avg)", "-30"),
            ("power_dBW", "-60"),
            ("P (dBmW) level", "-30"),
        ],
        *[("Power/µW", "1"), ("Power (\u03bcW)", "1"), ("power_uW", "1"), ("Power in milliwatts", "0,001")],
        *[
            ("Level [pW]", "1e6"),
            ("Power (Watts)", "1e-6"),
            ("Power (dBµW)", "0"),
            ("Power at 28 GHz (nW)", "1000"),
        ],
        *[("Power", "1 µW"), ("Power", "-60dBW"), ("Power (dBm)", "-30 dBm"), ("Power;Unit", "1000;nW")],
    ],
)
def test_units_of_power(heading, cell, text):
    close(it.load_patterns(text(f"Pattern;{heading}\n0x3;{cell}"), BOARD).power_dbm, [-30.0], 1e-6)


def test_units_between_spaces_and_under_unknown_words(text):
    for header, row in (
        ("cfg;P (µW)", "0x3;1"),
        ("Pattern;Power\n;µW", "0x3;1"),
        ("Pattern Power uW temp", "0x3 1 21"),
        ("Tx power,10 mW", "0x3,-30"),
        ("Power (uW) Pattern", "1 0x3"),
    ):
        close(it.load_patterns(text(f"{header}\n{row}"), BOARD).power_dbm, [-30.0], 1e-6)


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        *[
            (f"Power ({unit})", "1")
            for unit in ("dBFS", "V", "a.u.", "%", "dBm/Hz", "linear", "dB", "furlong")
        ],
        *[
            ("power_mV", "1"),
            ("level_dBc", "1"),
            ("Power", "1 V"),
            ("Power (1e-6 W)", "1"),
            ("Power %", "1"),
            ("power_raw", "1"),
            ("Power (dBm)", "1 mW"),
        ],
    ],
)
def test_a_unit_that_is_not_known_is_not_guessed(heading, cell, text):
    with pytest.raises((ValueError, it.IrstorchWarning), match="unit"):
        it.load_patterns(text(f"Pattern;{heading}\n0x3;{cell}"), BOARD)


@pytest.mark.parametrize(
    "content",
    [
        "e3,e2,e1,e0,power\n0,0,0,1,-50",
        "r1c0,r0c0,r1c1,r0c1,power\n0,1,0,0,-50",
        "x0y0,x0y1,x1y0,x1y1,power\n1,0,0,0,-50",
        "-50.0,1,0,0,0",
        "7,-50.0,0x8",
        "# a remark\npattern,power\n#0x1,-40\n0x8,-50\n# END",
    ],
)
def test_the_top_left_element_is_found(content, text):
    irs, power_dbm = it.load_patterns(text(content), BOARD)
    close(irs.real, [[1.0, -1, 1, 1]], 1e-6)
    assert power_dbm.tolist() == [-50]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("pattern,power\nf,#N/A\n3,-30", "#N/A"),
        ("0xf,nan\n0x3,-30", "nan"),
        ("angle,cfg,S21\n30,0xf,-20\n60,0x3,-30", "angle for nothing"),
        ("pattern,Power,S21\n0xf,10,-20\n0x3,10,-30", "S21 for nothing"),
    ],
)
def test_no_row_and_no_column_is_passed_over_in_silence(content, message, text):
    with pytest.raises((ValueError, it.IrstorchWarning), match=message):
        it.load_patterns(text(content), BOARD)


@pytest.mark.parametrize(
    "header",
    [
        "state,C [F],amplitude,phase_deg",
        "Freq [GHz],C [pF],mag(S11),ang_deg(S11)",
        "state,bw_mhz,amplitude,phase_deg",
    ],
)
def test_other_columns_leave_the_states_as_they_are(header, text):
    rows = "28,2,0.5,90\n28,1,1,0" if "Freq" in header else "1,200,0.5,90\n0,200,1,0"
    close(load_states(text(f"{header}\n{rows}")).states, [1, 0.5j])


def test_a_count_before_a_pattern_is_no_reading(text):
    assert it.load_patterns(text("0,0x8\n1,0x4"), BOARD).power_dbm is None


def test_columns_are_named_and_rows_chosen(text):
    rows = [f"{n},{n % 2 * 15},0x{n % 16:x},{n + 1},-3" for n in range(20, 40)]
    path = text("\n".join(["time,turntable,cfg,S21 (V),power", *rows]))
    names = {"pattern": "cfg", "power_mw": "S21 (V)"}
    with pytest.raises(it.IrstorchWarning, match="turntable takes 2 values"):
        it.load_patterns(path, BOARD, names=names)
    found = it.load_patterns(path, BOARD, names=names, where={"Turntable": 15.0})
    close(found.power_dbm, 10 * np.log10(np.arange(22, 41, 2)))
    for options, message in (
        ({}, "names="),
        ({"names": {"pattern": "cgf"}}, "names asks for cgf"),
        ({"names": {"patern": "cfg"}}, "not one of irstorch's names"),
        ({"names": names, "where": {"turntable": 7}}, "holds 0, 15"),
    ):
        with pytest.raises(ValueError, match=message):
            it.load_patterns(path, BOARD, **options)


@pytest.mark.parametrize("form", ["first", "last", "flat", "signs"])
def test_arrays_of_patterns(form, text, tmp_path):
    system, bits = replace(BOARD, irs=(3, 2)), np.random.default_rng(0).integers(0, 2, (5, 2, 3))
    stored = {
        "first": bits,
        "last": bits.transpose(1, 2, 0),
        "flat": bits.reshape(5, 6),
        "signs": 1 - 2 * bits,
    }
    np.savez(tmp_path / "log.npz", codes=stored[form], power_mw=np.full(5, 0.01), gain=np.ones(5))
    irs, power_dbm = it.load_patterns(tmp_path / "log.npz", system)
    twin = text("\n".join(["pattern", *("".join(map(str, x.ravel())) for x in bits)]))
    assert torch.equal(irs, it.load_patterns(twin, system).irs)
    close(power_dbm, [-20.0] * 5)
    np.save(tmp_path / "other.npy", 2 * bits)
    with pytest.raises(ValueError, match="holds 2, and the surface has the states 0 to 1"):
        it.load_patterns(tmp_path / "other.npy", system)


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("State no.;|S11|;Phase [rad]", lambda n, z: f"{n};{abs(z)};{np.angle(z)}"),
        ('state,"re(S(1,1)) []","im(S(1,1)) []"', lambda n, z: f"{n + 1},{z.real},{z.imag}"),
        (
            "State\tS11 (dB)\tAngle (°)",
            lambda n, z: f"{n:02b}\t{20 * np.log10(abs(z))}\t{np.angle(z, deg=True)}",
        ),
    ],
)
def test_states_go_by_their_numbers_under_usual_headings(header, line, text):
    close(load_states(text("\n".join([header, *(line(n, STATES[n]) for n in (2, 0, 1))]))).states, STATES)


@pytest.mark.parametrize(
    ("heading", "names"), [("f_ghz", None), ("Freq [GHz]", None), ("x", {"frequency_ghz": "x"})]
)
def test_frequencies_are_never_states(heading, names, text):
    rows = [
        f"{f},{10 - n},{z.real * f / 30},{z.imag * f / 30}" for f in (29, 27) for n, z in enumerate(STATES)
    ]
    path = text("\n".join([f"{heading},bias [V],real,imag", *rows]))
    surface = load_states(path, names=names)
    close(surface.states, STATES[::-1, None] * [0.9, 29 / 30])
    assert surface.frequencies_hz.tolist() == [27e9, 29e9]
    if names:
        with pytest.raises(it.IrstorchWarning, match="if one of these is a frequency"):
            load_states(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *[
            (f"real,imag\n1,0\n{mark},0\n0,1", re.escape(mark))
            for mark in ("#DIV/0!", "#WERT!", "#NV", "#####")
        ],
        ("state,real,imag\n0,1,0\n#N/A,0,1", "#N/A"),
        ("amplitude_db,phase_deg\n9.9e37,0\n0,90", "line 2.*overflow"),
        ("amplitude_db,phase_deg\n0,0\n9000,90", "line 3 has an amplitude above"),
        ("amplitude,phase\n1,0\n1,3", "needs a unit"),
        ("f,state,real,imag\n1,0,1,0\n1,1,0,1", "needs a unit"),
        ("mag(S11),mag(S21),phase_deg\n1,0,0\n1,0,90", "may each be the amplitude"),
        ("|S21|,S11 phase (deg)\n1,0\n1,90", "not the amplitude and the phase of one"),
        ("|S11|^2,Phase (deg)\n1,0\n1,90", "not the amplitude and the phase of one"),
        ("Attenuation (dB),Phase (deg)\n1,0\n1,90", "no line names the columns"),
        ("S11 (dB),S11 (deg),Angle (deg)\n0,0,30\n0,90,30", "may each be the phase"),
        ("fc,mag,phase (deg)\n1,1,0\n2,1,90", "must tell the states apart"),
        ("real,imag\n" + "1" * 200_000 + "x,0", "line 2.*not a number"),
        ('real,imag\n"' + "1" * 200_000 + '",0', "line 2.*not a number"),
    ],
    ids=lambda value: value[:30],
)
def test_faults_of_a_table_of_states_are_named(content, message, text):
    with pytest.raises(ValueError, match=message) as caught:
        load_states(text(content))
    assert len(str(caught.value)) < 500


def test_touchstone_files_of_two_ports(text, tmp_path):
    names = ["bias_-1p5V.S2P", "bias_0V.s2p", "bias_10V.s2p"]
    files = [
        text(
            "# MHz S MA R 377\n"
            + "".join(f"{f} 0.1 0 {abs(z)} {np.angle(z, deg=True)} 0 0 0 0\n" for f in (1, 2)),
            name,
        )
        for name, z in zip(names, STATES, strict=True)
    ]
    close(load_states(tmp_path, names={"states": "S21"}).states[:, 1], STATES)
    close(load_states(files[::-1], names={"states": "S21"}).states[:, 0], STATES[::-1].copy())
    with pytest.raises(it.IrstorchWarning, match="S11 is taken"):
        load_states(tmp_path)
    with pytest.raises(ValueError, match="each state needs its own"):
        load_states(files[0])
    with pytest.raises(ValueError, match=r"bad\.s2p cannot be read"):
        load_states([files[0], text("no network", "bad.s2p")])


def test_a_log_takes_little_memory_beside_its_result_and_has_a_limit(text):
    random = np.random.default_rng(0)
    path = text("pattern;power\n" + "".join(f"0x{random.bytes(32).hex()};-50.12\n" for _ in range(5000)))
    tracemalloc.start()  # which does not count the tensor that is returned
    it.load_patterns(path, replace(BOARD, irs=(16, 16)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * path.stat().st_size
    with path.open("ab") as stream:
        stream.truncate(MAX_TABLE_BYTES + 1)
    with pytest.raises(ValueError, match="the limit is 100 MB"):
        it.load_patterns(path, BOARD)


@pytest.mark.parametrize("name", ["floor_beams.csv", "floor_random.csv"])
@pytest.mark.filterwarnings("ignore:the patterns leave")
def test_a_fit_finds_the_floor_and_keeps_its_promise(name):
    case = CASES[name]
    irs, power_dbm = read_case(name, case)
    fit, truth = it.fit_channel(irs, power_dbm), it.load_channels(FOLDER / case["truth"])
    system = it.System((1, 1), (1, 1), case["irs"], 1, 1, 1, power_dbm=0, irs_bits=case["irs_bits"])
    design = it.Converged()(fit.channel, system).irs
    true, promised = (
        10 * float((it.digital_rate(design, x, system).exp2() - 1).log10()) + system.noise_dbm
        for x in (truth, fit.channel)
    )
    assert fit.floor_dbm == pytest.approx(case["floor_dbm"], abs=0.3)
    assert fit.error_db < 1.5 * case["jitter_db"]
    assert true > case["best_dbm"] - 0.7
    assert [promised, float(fit.predict(design))] == pytest.approx([true] * 2, abs=0.7)


def test_states_with_only_a_phase_are_lossless(tmp_path):
    folder = DATA / "measurements"
    assert load_states(folder / "phases_only.csv") == load_states(folder / "phases_only_clean.csv")
    (tmp_path / "a.csv").write_text("state,phase_deg,rho\n0,0,0.9\n1,90,0.5\n")
    with pytest.raises(ValueError, match="rho may be the amplitude"):
        load_states(tmp_path / "a.csv")
