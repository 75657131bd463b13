"""The stored form of a solution: a record of nested dicts of numbers, strings and arrays.

The keys here are part of the format. Lists become dicts with the keys "0", "1", ... Older formats lack some keys, which
`solution_from` reads with a default.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from triqs_vca.bath.hybridization import BCS, Density, Hybridization, Semicircle, Sum
from triqs_vca.bath.input.samples import Matsubara
from triqs_vca.engines.response import Response
from triqs_vca.impurity.many_body import PartState
from triqs_vca.impurity.problem import Impurity
from triqs_vca.impurity.propagators import Propagators
from triqs_vca.impurity.solution import Solution
from triqs_vca.impurity.susceptibility import Susceptibility
from triqs_vca.measure.spectra.error_band import SpectralError
from triqs_vca.measure.spectra.sigma_band import SigmaBand
from triqs_vca.model.nambu import Spinors
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy
from triqs_vca.version import version

FORMAT_VERSION = 4
"""The format that this release writes, and the newest that it reads. doc/architecture.md lists what each one added."""

_SEAL_KEYS = ("format_version", "written_by", "checksum")
"""The entries that `sealed` adds to a record. The checksum covers all the others."""

_BATH_CLASSES = {"semicircle": Semicircle, "bcs": BCS, "density": Density, "poles": Poles, "matsubara": Matsubara}
"""The class of a bath by its stored "kind". The other entries of its record are the arguments of that class."""

Record = dict[str, Any]
"""Numbers, strings, arrays and further records, by name."""

Stored = TypeVar("Stored")


def numbered(items: Iterable[Any]) -> Record:
    """Return a list in its stored form: a dict with the keys "0", "1", ..."""
    return {str(index): item for index, item in enumerate(items)}


def in_order(record: Mapping[str, Any]) -> list[Any]:
    """Return the list that `numbered` turned into a dict."""
    return [record[str(index)] for index in range(len(record))]


def leaves(record: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the path, such as "bath/kind", and the value of every entry that is not a dict, in sorted order."""
    for key in sorted(record):
        value = record[key]
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}/")
        else:
            yield prefix + key, value


def checksum(record: Mapping[str, Any]) -> str:
    """Return a digest of the numbers and strings that does not depend on how an archive types them."""
    digest = hashlib.sha256()
    for path, value in leaves(record):
        if isinstance(value, str):
            digest.update(f"{path}={value}".encode())
        elif isinstance(value, int | float | complex | np.generic | np.ndarray):
            # Every number counts as a little-endian complex one. Adding zero turns -0.0 into 0.0.
            numbers = np.asarray(value, "<c16") + 0
            digest.update(f"{path}{np.shape(value)}".encode())
            digest.update(numbers.tobytes())
    return digest.hexdigest()


def sealed(content: Record) -> Record:
    """Return a record with its format, release and checksum, by which `unsealed` knows a newer or a damaged one."""
    return {
        "format_version": FORMAT_VERSION,
        "written_by": f"triqs_vca {version}",
        "checksum": checksum(content),
        **content,
    }


def _check_format_version(record: Mapping[str, Any], name: str) -> None:
    """Refuse a record that has no valid format version, or a newer one than this release reads."""
    found = record.get("format_version")
    if not isinstance(found, int | np.integer) or found < 1:
        raise ValueError(f"{name} is damaged: it has no valid format version.")
    if found > FORMAT_VERSION:
        writer = record.get("written_by", "a newer release")
        raise ValueError(
            f"{name} was stored in format version {found}, by {writer}; "
            f"triqs_vca {version} reads up to version {FORMAT_VERSION}. Upgrade triqs_vca."
        )


def unsealed(record: Mapping[str, Any], name: str, build: Callable[[Record], Stored]) -> Stored:
    """Check a record that was `sealed`, and `build` its object from the content. Error messages call it `name`."""
    _check_format_version(record, name)
    content = {key: value for key, value in record.items() if key not in _SEAL_KEYS}
    if record.get("checksum") != checksum(content):
        raise ValueError(f"{name} is damaged: entries are missing or have changed since it was stored.")
    try:
        return build(content)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{name} is damaged: {type(error).__name__}: {error}") from error


def bath_record(bath: Hybridization | Matsubara) -> Record:
    """Return the stored form of a bath, or of any other sum of poles or densities: its kind and its numbers."""
    match bath:
        case Semicircle():
            return {"kind": "semicircle", "V2": bath.V2, "D": bath.D, "centre": bath.centre}
        case BCS():
            return {"kind": "bcs", **asdict(bath)}
        case Density():
            return {"kind": "density", "nodes": bath.nodes, "rho": bath.rho}
        case Poles():
            return {"kind": "poles", "energies": bath.energies, "amplitudes": bath.amplitudes}
        case Matsubara():
            return {"kind": "matsubara", "w": bath.w, "values": bath.values}
        case Sum():
            return {"kind": "sum", "parts": numbered(map(bath_record, bath.parts))}


def _bath_from(record: Record) -> Any:
    """Return the bath that `bath_record` stored."""
    kind = record["kind"]
    if kind == "sum":
        return Sum([_bath_from(part) for part in in_order(record["parts"])])
    arguments = {key: value for key, value in record.items() if key != "kind"}
    return _BATH_CLASSES[kind](**arguments)


def problem_record(problem: Impurity) -> Record:
    """Return all the numbers of a problem, to compare problems by."""
    interaction = problem.interaction
    record: Record = {}
    if problem.superconducting:
        record["pairing"] = numbered([problem.pair_potential, interaction.pair_potential, *problem.sizes])
    record["levels"] = problem.level_matrix
    record["baths"] = numbered({"name": name, **bath_record(bath)} for name, bath in problem.baths.items())
    record["interaction"] = numbered([interaction.tensor, interaction.static, interaction.constant])
    if len(interaction.retarded):
        record["bosons"] = numbered([interaction.retarded.frequencies, interaction.retarded.couplings])
    record["temperature"] = problem.temperature
    record["mesh"] = () if problem.mesh is None else np.asarray(problem.mesh)
    return record


def _state_record(state: PartState) -> Record:
    """Return the stored form of a part's many-body density matrix: its modes, and its nonzero elements."""
    rho = sparse.coo_array(state.density_matrix)
    return {
        "basis": state.basis,
        "rows": rho.row.astype(np.int64),
        "columns": rho.col.astype(np.int64),
        "values": rho.data,
    }


def _state_from(record: Record) -> PartState:
    """Return the density matrix that `_state_record` stored."""
    basis = record["basis"]
    n_states = 2 ** basis.shape[1]
    values = record["values"]
    positions = (record["rows"], record["columns"])
    return PartState(basis, sparse.csr_array((values, positions), (n_states, n_states)))


def _susceptibility_record(chi: Susceptibility) -> Record:
    """Return the stored form of a susceptibility: its excitations, its constant, and any continuous densities."""
    return {
        "energies": chi.poles.energies,
        "residues": chi.poles.residues,
        "constant": chi.poles.constant,
        "smooth": numbered(map(bath_record, chi.smooth)),
    }


def _susceptibility_from(record: Record, temperature: float) -> Susceptibility | None:
    """Return the susceptibility from the record of a solution, if it has one."""
    if "susceptibility" not in record:
        return None
    chi = record["susceptibility"]
    poles = Response(chi["energies"], chi["residues"], complex(chi["constant"]))
    smooth = [_bath_from(density) for density in in_order(chi.get("smooth", {}))]
    return Susceptibility(poles, smooth, temperature)


def _block_record(name: str, labels: tuple[int | str, ...]) -> Record:
    """Return the stored form of a block: its name, its size, and the labels of its orbitals."""
    return {"name": name, "size": len(labels), "labels": json.dumps(labels)}


def _labels_from(block: Record) -> tuple[int | str, ...]:
    """Return the labels of a stored block's orbitals. Format 1 has none, and the orbitals are then numbered."""
    if "labels" in block:
        return tuple(json.loads(block["labels"]))
    return tuple(range(int(block["size"])))


def solution_record(solution: Solution) -> Record:
    """Return the stored form of a solution. What the solution lacks has no entry."""
    propagators = solution._propagators
    chi = solution._susceptibility
    spectral_error = solution._spectral_error
    record = {
        "blocks": numbered(_block_record(name, labels) for name, labels in solution._structure.items()),
        "double_occupancy": np.array(solution.double_occupancy),
        "grand_potential": solution.grand_potential,
        "cluster_energy": solution.cluster_energy,
        "converged": solution.converged,
        "error_estimate": solution.error_estimate,
        "n_bath": solution.n_bath,
        "reference": solution.reference,
        "engine": solution.engine,
        "temperature": solution.temperature,
        "doubts": numbered(solution.doubts),
        "shifts": solution.shifts,
        "density": np.array(solution._density),
        "Z_error": np.array(solution._Z_error),
        "lowest_scale": solution._lowest_scale,
        "pairs": solution._pairs,
        "holes": solution._spinors.holes.astype(np.int64) if solution._superconducting else None,
        "states": numbered(map(_state_record, solution._states)),
        "susceptibility": None if chi is None else _susceptibility_record(chi),
        "levels": propagators.levels,
        "bath": bath_record(propagators.bath),
        "given": None if propagators.given is None else bath_record(propagators.given),
        "sigma_static": propagators.sigma.static,
        "sigma_poles": bath_record(propagators.sigma.poles),
        "sigma_smooth": None if propagators.smooth is None else bath_record(propagators.smooth),
        "spectral_error": None if spectral_error is None else asdict(spectral_error),
        "sigma_error": None if solution._sigma_band is None else asdict(solution._sigma_band),
        "cluster_levels": propagators.cluster_levels,
        "cluster_bath": bath_record(propagators.cluster_bath),
    }
    return {key: value for key, value in record.items() if value is not None}


def _spinors_from(record: Record) -> Spinors:
    """Return which modes are holes, from the record of a solution. Only a superconducting one lists them."""
    no_holes = np.zeros(len(record["density"]))
    return Spinors(np.array(record.get("holes", no_holes), bool))


def _propagators_from(record: Record, temperature: float) -> Propagators:
    """Return the levels, the baths and the self-energy from the record of a solution."""
    return Propagators(
        levels=record["levels"],
        bath=_bath_from(record["bath"]),
        given=_bath_from(record["given"]) if "given" in record else None,
        sigma=SelfEnergy(record["sigma_static"], _bath_from(record["sigma_poles"])),
        smooth=_bath_from(record["sigma_smooth"]) if "sigma_smooth" in record else None,
        cluster_levels=record["cluster_levels"],
        cluster_bath=_bath_from(record["cluster_bath"]),
        temperature=temperature,
    )


def _sigma_band_from(record: Record) -> SigmaBand | None:
    """Return the errors of Sigma from the record of a solution, if it has them."""
    if "sigma_error" not in record:
        return None
    band = record["sigma_error"]
    return SigmaBand(SpectralError(**band["whole"]), band["rate"])


def solution_from(record: Record) -> Solution:
    """Return the solution that `solution_record` stored, in this format or an older one."""
    temperature = float(record.get("temperature", 0.0))
    return Solution(
        double_occupancy=record["double_occupancy"],
        grand_potential=float(record["grand_potential"]),
        cluster_energy=float(record["cluster_energy"]),
        converged=bool(record["converged"]),
        error_estimate=float(record["error_estimate"]),
        n_bath=int(record["n_bath"]),
        reference=record["reference"],
        engine=record.get("engine", "exact"),
        temperature=temperature,
        doubts=tuple(in_order(record.get("doubts", {}))),
        _structure={block["name"]: _labels_from(block) for block in in_order(record["blocks"])},
        _shifts=record.get("shifts", {}),
        _density=record["density"],
        _Z_error=record.get("Z_error", np.full(len(record["density"]), np.nan)),
        _lowest_scale=float(record.get("lowest_scale", np.inf)),
        _pairs=record.get("pairs", np.zeros((0, 2), int)),
        _states=[_state_from(state) for state in in_order(record.get("states", {}))],
        _susceptibility=_susceptibility_from(record, temperature),
        _spinors=_spinors_from(record),
        _superconducting="holes" in record,
        _spectral_error=SpectralError(**record["spectral_error"]) if "spectral_error" in record else None,
        _sigma_band=_sigma_band_from(record),
        _propagators=_propagators_from(record, temperature),
    )
