"""Archives are interchangeable with TRIQS's."""

import json

import h5py
import numpy as np
import pytest
from compat.recorded_cases import ARCHIVE, VALUES, assert_alike, read_archive, write_archive

from triqs_vca.compat import BACKEND, HDFArchive, MeshImFreq, MeshImTime, MeshLegendre, n, register_class

builtin_only = pytest.mark.skipif(BACKEND != "builtin", reason="tests the built-in subset")


@pytest.fixture
def path(tmp_path):
    return str(tmp_path / "archive.h5")


def layout(path):
    """The shape, kind of number and attributes of everything in a file."""
    found = {}

    def visit(name, node):
        found[name] = {key: np.asarray(value).tolist() for key, value in node.attrs.items()}
        if isinstance(node, h5py.Dataset):
            found[name]["dataset"] = node.shape, node.dtype, h5py.check_string_dtype(node.dtype)

    with h5py.File(path) as file:
        file.visititems(visit)
    return found


def assert_reads_as_on_triqs(path):
    expected = json.loads(VALUES.read_text())["archive"]
    for key, value in read_archive(path).items():
        assert_alike(value, expected[key])


def test_file_written_by_triqs_is_read():
    assert_reads_as_on_triqs(ARCHIVE)


def test_written_file_is_laid_out_as_triqs_does_it(path):
    write_archive(path)
    assert layout(path) == layout(ARCHIVE)
    assert_reads_as_on_triqs(path)


def test_groups_keys_and_modes(path):
    with HDFArchive(path, "w") as archive:
        archive["x"] = archive["y"] = 1
        archive.create_group("loop")
        archive["loop"]["mu"] = 0.5
    with HDFArchive(path) as archive:
        archive["x"] = "replaced"
        del archive["y"]
        assert "y" not in archive
    with HDFArchive(path, "r") as archive:
        assert {"loop", "x"} <= set(archive.keys())
        assert (archive["x"], archive["loop"]["mu"], archive["loop/mu"]) == ("replaced", 0.5, 0.5)
        with pytest.raises(KeyError):
            archive["z"]
        with pytest.raises((OSError, RuntimeError)):
            archive["z"] = 1
    with HDFArchive(path, "w") as archive:
        assert len(archive) == 0


class Level:
    _hdf5_format_ = "CompatTestLevel"

    def __init__(self, energy):
        self.energy = energy

    def __reduce_to_dict__(self):
        return {"energy": self.energy}

    @classmethod
    def __factory_from_dict__(cls, name, stored):
        return cls(stored["energy"])


register_class(Level)


def test_registered_class_comes_back(path):
    with HDFArchive(path, "w") as archive:
        archive["levels"] = [Level(0.5)]
    with HDFArchive(path, "r") as archive:
        assert archive["levels"][0].energy == 0.5
    assert layout(path)["levels/0"] == {"Format": "CompatTestLevel"}
    with pytest.raises((AssertionError, ValueError), match="registered"):
        register_class(Level)


def test_unknown_format_is_a_group_with_a_warning(path):
    with h5py.File(path, "w") as file:
        file["solver/beta"] = 2.0
        file["solver"].attrs["Format"] = "SomeoneElsesSolver"
    with HDFArchive(path, "r") as archive, pytest.warns(UserWarning, match="SomeoneElsesSolver"):
        assert archive["solver"]["beta"] == 2.0


def write_old_gf(file, name, kind, data, mesh):
    group = file.create_group(name)
    group.attrs["TRIQS_HDF5_data_scheme"] = np.bytes_(kind)
    group["data"] = data
    group["indices/left"] = group["indices/right"] = np.array([b"0"])
    group["singularity/omin"] = -1
    for key, value in {"domain/beta": 4.0, "domain/statistic": np.array(b"F", "S2"), **mesh}.items():
        group[f"mesh/{key}"] = value


@pytest.mark.parametrize(("statistic", "expected"), [("Fermion", [3 - 4j, 1 - 2j]), ("Boson", [3 - 4j])])
def test_old_function_of_positive_frequencies_is_unfolded(path, statistic, expected):
    mesh = {"size": 2, "positive_freq_only": 1, "domain/statistic": np.array(statistic[0], "S2")}
    with h5py.File(path, "w") as file:
        write_old_gf(file, "G/up", "GfImFreq", np.arange(1.0, 5.0).reshape(2, 1, 1, 2), mesh)
        file["G/up/data"].attrs["__complex__"] = np.bytes_("1")
        file["G/block_names"] = np.array([b"up"], "S3")
        file["G"].attrs["TRIQS_HDF5_data_scheme"] = np.bytes_("BlockGf")
    with HDFArchive(path, "r") as archive:
        g = archive["G"]["up"]
    assert g.mesh == MeshImFreq(beta=4.0, statistic=statistic, n_iw=2)
    assert g.data[:, 0, 0].tolist() == [*expected, 1 + 2j, 3 + 4j]


def test_old_time_and_legendre_functions_are_read(path):
    with h5py.File(path, "w") as file:
        write_old_gf(file, "G_tau", "GfImTime", np.ones((3, 1, 1)), {"min": 0.0, "max": 4.0, "size": 3})
        write_old_gf(file, "G_l", "GfLegendre", np.ones((2, 1, 1)), {"domain/n_max": np.uint64(2)})
    with HDFArchive(path, "r") as archive:
        assert archive["G_tau"].mesh == MeshImTime(beta=4.0, statistic="Fermion", n_tau=3)
        assert archive["G_l"].mesh == MeshLegendre(beta=4.0, statistic="Fermion", max_n=2)
        assert archive["G_tau"].data.dtype == float


def test_positive_only_mesh_comes_from_an_archive(path):
    with h5py.File(path, "w") as file:
        for key, value in {"beta": np.pi, "statistic": "F", "size": 3, "positive_freq_only": 1}.items():
            file[f"mesh/{key}"] = value
        file["mesh"].attrs["Format"] = "MeshImFreq"
    with HDFArchive(path, "r") as archive:
        mesh = archive["mesh"]
    assert [complex(point) for point in mesh] == pytest.approx([1j, 3j, 5j])
    assert mesh != MeshImFreq(beta=np.pi, statistic="Fermion", n_iw=3)


class Unregistered(Level):
    _hdf5_format_ = "CompatTestUnregistered"


@builtin_only
@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (None, "NoneType"),
        ({"fine": 1, "inner": [2, None]}, "'x/inner/1'"),
        ({"a/b": 1}, "without '/'"),
        ({1: 0, "1": 0}, "coincide"),
        (np.array(["up"]), "dtype"),
        (2**63, "64 bits"),
        ("a\0b", "NULL"),
        (n("a") * n("b") * n("c"), "at most 4"),
        (Unregistered(0.0), "register_class"),
    ],
)
def test_failed_write_names_the_cause_and_keeps_the_old_entry(path, value, cause):
    with HDFArchive(path, "w") as archive:
        archive["x"] = [1, 2]
        with pytest.raises((TypeError, ValueError), match=cause):
            archive["x"] = value
    with HDFArchive(path, "r") as archive:
        assert dict(archive.items()) == {"x": [1, 2]}


@builtin_only
def test_mesh_that_only_triqs_has_is_refused(path):
    with h5py.File(path, "w") as file:
        file["g/data"] = np.zeros(2)
        file["g"].attrs["Format"] = "Gf"
        file.create_group("g/mesh").attrs["Format"] = "MeshDLRImFreq"
    with HDFArchive(path, "r") as archive, pytest.raises(TypeError, match=r"needs TRIQS.*MeshDLRImFreq"):
        archive["g"]


@builtin_only
def test_closed_archive_does_not_look_empty(path):
    with HDFArchive(path, "w") as archive:
        archive["x"] = 1
    with pytest.raises(ValueError, match="closed"):
        "x" in archive  # noqa: B015
