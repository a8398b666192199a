"""Reading the matrices of a channel file, and factorising a cascaded channel into its two hops."""

import json

import numpy as np
import torch
from torch import Tensor

from ...numerics import MAX_FILE_SAMPLES, Shape, checks, to_complex, warn
from ...physics import MAX_ELEMENTS, MAX_SUBCARRIERS, DenseChannel, with_coupling
from ..archive import Archive
from .layouts import LEGEND, OWN_AXES, SYMBOLS, Options, Reading, Sizes, arranged, fitting
from .orders import any_choice, hint, only_reading, possible_links
from .path_arrays import check_linear, load_as_blocked

_MATRICES = ("H_tr", "H_ti", "H_ir")
_LIMITS = {"N": MAX_FILE_SAMPLES, "K": MAX_SUBCARRIERS} | dict.fromkeys(("Nt", "Nr", "M", "U"), MAX_ELEMENTS)


def read_matrices(archive: Archive, options: Options) -> tuple[DenseChannel, int]:
    """Return every user's matrices, group after group, and the number of users in a group."""
    arrays = {
        name: check_matrix(name, archive.read(options.source(name))) for name in _names(archive, options)
    }
    reading, sizes = only_reading(arrays, archive, options)
    sizes = dict.fromkeys("NUK", 1) | sizes
    for symbol, limit in _LIMITS.items():
        checks.integer(f"the size {symbol} of the matrices, or of system=,", sizes.get(symbol), 1, limit)
    if "H_tr" not in arrays and not options.absent("H_tr"):
        others = set(possible_links(archive)) - {choice.source for choice in reading.values()}
        choices = [x._replace(stated=True) for x in any_choice("H_tr", sorted(others), archive, "nukz")]
        load_as_blocked(archive, "H_tr", [x["H_tr"].source for x, _ in fitting({"H_tr": choices}, sizes)])
    for name, array in arrays.items():
        array = arranged(array, reading[name].layout, "nuk" + OWN_AXES[name])
        arrays[name] = array.conj() if name in (*options.hermitian, *options.conjugate) else array
    if not archive.ours:
        _check_guesses(arrays, reading, sizes, options)
    if "H_cascade" in arrays:
        users = options.users
        if sizes["U"] == 1 and users and sizes["N"] % users == 0:  # a group must share the first hop
            sizes |= {"N": sizes["N"] // users, "U": users}
            arrays = {
                name: x.reshape(-1, users, *x.shape[2:]) if len(x) > 1 else x for name, x in arrays.items()
            }
        arrays["H_ti"], arrays["H_ir"] = hops_of(arrays["H_cascade"])

    def matrices(name: str) -> Tensor:
        """What is stored once is a view that all samples share."""
        shape = [sizes[SYMBOLS[axis]] for axis in "nuk" + OWN_AXES[name]]
        stored = torch.from_numpy(arrays[name].copy()) if name in arrays else torch.zeros(shape[2:])
        if name == "H_ii":
            shape[2] = -1
        return stored.to(to_complex(options.dtype)).expand(shape).flatten(0, 1)

    coupling = matrices("H_ii") if "H_ii" in arrays else None
    return with_coupling(DenseChannel(*map(matrices, _MATRICES)), coupling), sizes["U"]


def check_matrix(name: str, array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array).all():
        raise ValueError(
            f"{name} holds a NaN or an infinity at {np.argwhere(~np.isfinite(array))[0].tolist()}"
        )
    if not np.iscomplexobj(array):
        check_linear(name, array[array != 0])
    return array


def _names(archive: Archive, options: Options) -> list[str]:
    """Return irstorch's names of the arrays that are to be read."""
    if options.elevation:
        raise ValueError("elevation applies to path angles, and this file holds matrices")
    names = [name for name in OWN_AXES if options.given(name, archive)]
    if "H_cascade" in names and "H_cascade" not in options.names and {"H_ti", "H_ir"} <= set(names):
        names.remove("H_cascade")
    if "H_cascade" not in names:
        names += [hop for hop in _MATRICES[1:] if hop not in names and not options.absent(hop)]
    elif "H_ii" in names or options.names.get("H_ti") or options.names.get("H_ir"):
        raise ValueError(
            "H_cascade takes the place of H_ti and H_ir, so it goes neither with them nor with H_ii"
        )
    else:
        names = [name for name in names if name not in _MATRICES[1:]]
    if missing := [source for source in map(options.source, names) if source not in archive]:
        raise ValueError(archive.missing(*missing) + hint(archive, options))
    options.require_read(names)
    return names


def _check_guesses(arrays: dict[str, np.ndarray], reading: Reading, sizes: Sizes, options: Options) -> None:
    """Warn or raise where the sizes fit, but the file may well mean something else."""
    samples, users, layouts = sizes["N"], sizes["U"], {name: x.layout for name, x in reading.items()}
    told_users = options.axes or options.users or "u" in "".join(options.layout.values())
    if "H_ti" in arrays and (arrays["H_ti"] != arrays["H_ti"][:, :1]).any():
        if not told_users:
            raise ValueError(
                f"the matrices have an axis of length {users} that this system lacks, and H_ti changes along "
                f"it, so it does not count users. If it counts subcarriers, set system.subcarriers={users}"
            )
        warn("H_ti differs between the users of a group, who all get that of the first")
    elif users > 1 and not told_users:
        warn(
            f"the axis of length {users} is taken for users; to confirm: users={users} (data.users={users}). "
            "If it counts subcarriers or antennas, set system.subcarriers or system.rx"
        )
    if sizes["K"] > 1 and "k" not in "".join(layouts.values()):
        warn(f"no layout has a subcarrier axis, k, so all {sizes['K']} subcarriers get the same channel")
    guessed = {name: x for name, x in reading.items() if not x.stated}
    if options.axes or not guessed:
        return
    columns = [
        name
        for name, (_, shape, layout, _) in guessed.items()
        if name in ("H_tr", "H_ir")
        and name not in (*options.hermitian, *options.conjugate)
        and sizes["Nr"] == 1 < len(shape)
        and _is_column(OWN_AXES[name][1], layout, shape)
    ]
    if columns:
        warn(
            f"the columns of {' and '.join(columns)} are taken as they are. If they are the h of a received "
            f"signal h^H x, pass hermitian={json.dumps(columns)} ('data.hermitian=[{','.join(columns)}]')"
        )
    may_be_parts = sizes["K"] == 2 and not any(map(np.iscomplexobj, arrays.values()))
    one_group = samples == 1 and options.system is None and sizes["K"] * sizes["Nr"] > 1
    if may_be_parts or (users > 1 and (samples == users or one_group)):
        warn(
            f"other orders fit these sizes too, and the axes are taken as layout={json.dumps(layouts)} "
            f"({LEGEND}). Pass that to confirm it, or the true one"
        )


def _is_column(axis: str, layout: str, shape: Shape) -> bool:
    """Return whether an axis comes first, or else last but for one of length one."""
    return (layout.startswith(axis) and shape[0] > 1) or (layout.endswith(axis) and shape[-1] == 1)


# A misfit up to this share of a sample's amplitude is rounding. Single precision is ten thousand times finer.
_ROUNDING = 1e-3
# A fraction of the residual of independent entries. A larger residual means that the layout is wrong.
_MOST_NOISE = 0.6


def hops_of(cascade: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``H_ti`` and ``H_ir`` with ``cascade[m, r, t] = H_ir[r, m] H_ti[m, t]``, each ``[n, u, k, ...]``.

    A cascade does not say how an element's gain divides between the hops. Each row of ``H_ti`` gets the same
    norm and a fixed phase reference, so that samples which share their true TX-IRS link share this one. A
    noisy estimate is no such product, and gets the nearest one: each element's leading singular vectors.
    """
    users, outputs = cascade.shape[1], cascade.shape[4]
    rows = np.moveaxis(cascade, 1, 3).reshape(len(cascade), *cascade.shape[2:4], users * outputs, -1)
    ti, ir, misfit = _nearest_rank_one(rows)
    if misfit.max() > _ROUNDING:
        _report_misfit(misfit, rows.shape[3:])
    balance = np.abs(ir).max() ** 0.5 or 1.0  # so that neither hop underflows in single precision
    ir = (ir / balance).reshape(*ir.shape[:3], users, outputs).transpose(0, 3, 1, 4, 2)
    return (ti * balance)[:, None, :, :, 0], ir


def _nearest_rank_one(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the ``ti`` and ``ir`` that fit best, and each sample's relative misfit."""
    _, values, right = np.linalg.svd(rows, full_matrices=False)
    direction = right[..., :1, :]
    ti = direction * np.exp(-1j * np.angle(direction @ np.exp(1j * np.arange(rows.shape[4]) ** 2)[:, None]))
    powers = np.square(values).sum((1, 2))
    return ti, rows @ ti.conj().swapaxes(3, 4), np.sqrt(powers[:, 1:].sum(1) / powers.sum(1).clip(1e-300))


def _report_misfit(misfit: np.ndarray, shape: Shape) -> None:
    unrelated = np.random.default_rng(0).standard_normal((1, 1, 64, *shape, 2)).view(complex)[..., 0]
    fact = (
        f"H_cascade is off by {misfit.max():.1%} from any product of two hops (sample {misfit.argmax()}), "
        "and the RX antennas and the users of a group must share one TX-IRS link"
    )
    if np.median(misfit[misfit > 0]) > _MOST_NOISE * _nearest_rank_one(unrelated)[2].item():
        raise ValueError(
            f"{fact}. Check its layout; an estimate with so much noise in it loads for one antenna and one "
            "user at a time"
        )
    warn(f"{fact}. The nearest product is taken, which suits a noisy estimate; otherwise check its layout")
