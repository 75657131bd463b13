"""A solution as nested dicts of numbers, strings and arrays: the stored form, format 2.

The keys here are part of the format. Lists become dicts with the keys "0", "1", ... Format 1 lacks the
keys that `solution_from` reads with a default.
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
from triqs_vca.model.nambu import Spinors
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy
from triqs_vca.version import version

FORMAT_VERSION = 3

Record = dict[str, Any]
Stored = TypeVar("Stored")


def numbered(items: Iterable[Any]) -> Record:
    return {str(index): item for index, item in enumerate(items)}


def in_order(record: Mapping[str, Any]) -> list[Any]:
    return [record[str(index)] for index in range(len(record))]


def leaves(record: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the path and the value of every entry that is not a dict."""
    for key in sorted(record):
        if isinstance(record[key], dict):
            yield from leaves(record[key], f"{prefix}{key}/")
        else:
            yield prefix + key, record[key]


def checksum(record: Mapping[str, Any]) -> str:
    """Return a digest of the numbers and strings that does not depend on how an archive types them."""
    digest = hashlib.sha256()
    for path, value in leaves(record):
        if isinstance(value, str):
            digest.update(f"{path}={value}".encode())
        elif isinstance(value, int | float | complex | np.generic | np.ndarray):
            digest.update(f"{path}{np.shape(value)}".encode() + (np.asarray(value, "<c16") + 0).tobytes())
    return digest.hexdigest()


def sealed(content: Record) -> Record:
    """Add what `unsealed` needs to recognise a newer or a damaged record."""
    return {
        "format_version": FORMAT_VERSION,
        "written_by": f"triqs_vca {version}",
        "checksum": checksum(content),
        **content,
    }


def unsealed(record: Mapping[str, Any], name: str, build: Callable[[Record], Stored]) -> Stored:
    """Check a stored record and build its object."""
    found = record.get("format_version")
    if isinstance(found, int | np.integer) and found > FORMAT_VERSION:
        raise ValueError(
            f"{name} was stored in format version {found}, by {record.get('written_by', 'a newer release')}; "
            f"triqs_vca {version} reads up to version {FORMAT_VERSION}. Upgrade triqs_vca."
        )
    if not isinstance(found, int | np.integer) or found < 1:
        raise ValueError(f"{name} is damaged: it has no valid format version.")
    content = {key: value for key, value in record.items() if key not in ("format_version", "written_by", "checksum")}
    if record.get("checksum") != checksum(content):
        raise ValueError(f"{name} is damaged: entries are missing or have changed since it was stored.")
    try:
        return build(content)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{name} is damaged: {type(error).__name__}: {error}") from error


def bath_record(bath: Hybridization | Matsubara) -> Record:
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


def _bath(record: Record) -> Any:
    fields = {key: value for key, value in record.items() if key != "kind"}
    if record["kind"] == "sum":
        return Sum([_bath(part) for part in in_order(record["parts"])])
    kinds = {"semicircle": Semicircle, "bcs": BCS, "density": Density, "poles": Poles, "matsubara": Matsubara}
    return kinds[record["kind"]](**fields)


def problem_record(problem: Impurity) -> Record:
    """Return all the numbers of a problem, to compare problems by."""
    interaction = problem.interaction
    pairing = numbered([problem.pair_potential, interaction.pair_potential, *problem.sizes])
    return ({"pairing": pairing} if problem.superconducting else {}) | {
        "levels": problem.level_matrix,
        "baths": numbered({"name": name, **bath_record(bath)} for name, bath in problem.baths.items()),
        "interaction": numbered([interaction.tensor, interaction.static, interaction.constant]),
        "temperature": problem.temperature,
        "mesh": () if problem.mesh is None else np.asarray(problem.mesh),
    }


def _state_record(state: PartState) -> Record:
    rho = sparse.coo_array(state.density_matrix)
    return {
        "basis": state.basis,
        "rows": rho.row.astype(np.int64),
        "columns": rho.col.astype(np.int64),
        "values": rho.data,
    }


def _state(record: Record) -> PartState:
    shape = (2 ** record["basis"].shape[1],) * 2
    return PartState(record["basis"], sparse.csr_array((record["values"], (record["rows"], record["columns"])), shape))


def _susceptibility_record(chi: Susceptibility) -> Record:
    poles = {name: getattr(chi.poles, name) for name in ("energies", "residues", "constant")}
    return poles | {"smooth": numbered(map(bath_record, chi.smooth))}


def _susceptibility(record: Record, temperature: float) -> Susceptibility:
    poles = Response(record["energies"], record["residues"], complex(record["constant"]))
    return Susceptibility(poles, [_bath(part) for part in in_order(record.get("smooth", {}))], temperature)


def solution_record(solution: Solution) -> Record:
    propagators, chi = solution._propagators, solution._susceptibility
    blocks = solution._structure.items()
    record = {
        "blocks": numbered(
            {"name": name, "size": len(labels), "labels": json.dumps(labels)} for name, labels in blocks
        ),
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
        "susceptibility": chi and _susceptibility_record(chi),
        "levels": propagators.levels,
        "bath": bath_record(propagators.bath),
        "given": propagators.given and bath_record(propagators.given),
        "sigma_static": propagators.sigma.static,
        "sigma_poles": bath_record(propagators.sigma.poles),
        "sigma_smooth": None if propagators.smooth is None else bath_record(propagators.smooth),
        "spectral_error": solution._spectral_error and asdict(solution._spectral_error),
        "cluster_levels": propagators.cluster_levels,
        "cluster_bath": bath_record(propagators.cluster_bath),
    }
    return {key: value for key, value in record.items() if value is not None}


def _labels(block: Record) -> tuple[int | str, ...]:
    return tuple(json.loads(block["labels"]) if "labels" in block else range(int(block["size"])))


def solution_from(record: Record) -> Solution:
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
        _structure={block["name"]: _labels(block) for block in in_order(record["blocks"])},
        _shifts=record.get("shifts", {}),
        _density=record["density"],
        _Z_error=record.get("Z_error", np.full(len(record["density"]), np.nan)),
        _lowest_scale=float(record.get("lowest_scale", np.inf)),
        _pairs=record.get("pairs", np.zeros((0, 2), int)),
        _states=[_state(state) for state in in_order(record.get("states", {}))],
        _susceptibility=_susceptibility(record["susceptibility"], temperature) if "susceptibility" in record else None,
        _spinors=Spinors(np.array(record.get("holes", np.zeros(len(record["density"]))), bool)),
        _superconducting="holes" in record,
        _spectral_error=SpectralError(**record["spectral_error"]) if "spectral_error" in record else None,
        _propagators=Propagators(
            levels=record["levels"],
            bath=_bath(record["bath"]),
            given=_bath(record["given"]) if "given" in record else None,
            sigma=SelfEnergy(record["sigma_static"], _bath(record["sigma_poles"])),
            smooth=_bath(record["sigma_smooth"]) if "sigma_smooth" in record else None,
            cluster_levels=record["cluster_levels"],
            cluster_bath=_bath(record["cluster_bath"]),
            temperature=temperature,
        ),
    )
