"""Everything that a release could write opens whole. Never rewrite the archives."""

import json
import pickle
import pickletools
import warnings
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import jaxfa
from tests.results import specimens

FOLDER = Path(__file__).parent / "saved"
ARCHIVES = [zipfile.Path(path) for path in sorted(FOLDER.glob("version*-everything.zip"))]
OLD_PANDAS = pd.__version__.startswith("2.")
PYTREES_AND_SETTINGS = """model unconstrained solution rotation estimator density StandardPrior
    OutlierPrior InvariantPrior TriangularPrior ConfirmatoryPrior mixture_model mixture_estimator
    graded_model graded_density"""


def entries(archive):
    return [entry for entry in archive.iterdir() if entry.suffix in (".pickle", ".jaxfa")]


def label(entry):
    return f"{Path(entry.root.filename).stem.split('-')[0]}-{entry.at}"


def opened(entry, folder):
    if entry.suffix == ".pickle":
        if OLD_PANDAS and b"pandas" in entry.read_bytes():
            pytest.skip("a pickle of pandas 3 does not open in pandas 2")
        return pickle.loads(entry.read_bytes())
    (folder / "frozen").write_bytes(entry.read_bytes())
    return jaxfa.load(folder / "frozen")


def modules_named(pickled):
    return {text for _, text, _ in pickletools.genops(pickled) if str(text).startswith("jaxfa.")}


def assert_reads_as(result, entry):
    then = json.loads((entry.parent / f"{entry.stem}.json").read_text())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxfa.FitWarning)
        today = specimens.readings(result, entry.stem)
    then.pop("/has_rsample", None)  # What a class can do, and not what an object holds.
    for path, value in then.items():
        if isinstance(value, float):
            assert today[path] == pytest.approx(value, rel=1e-5, abs=1e-8, nan_ok=True), path
        else:
            assert today[path] == value, path


@pytest.mark.parametrize("entry", [e for archive in ARCHIVES for e in entries(archive)], ids=label)
def test_what_was_frozen_opens_whole_and_can_be_kept_again(entry, tmp_path):
    result = opened(entry, tmp_path)
    assert_reads_as(result, entry)
    assert_reads_as(pickle.loads(pickled := pickle.dumps(result)), entry)
    if entry.stem in PYTREES_AND_SETTINGS.split():
        return
    assert modules_named(pickled) == {"jaxfa._loading"}
    if entry.stem.endswith(("own_criterion", "odd_labels")):
        with pytest.raises(TypeError, match="cannot be saved"):
            result.save(tmp_path / "file")
    else:
        result.save(tmp_path / "file")
        again = jaxfa.load(tmp_path / "file")
        assert type(again) is type(result)
        assert_reads_as(again, entry)


@pytest.mark.parametrize("archive", ARCHIVES, ids=label)
def test_frozen_functions_and_classes_are_found(archive):
    found, today = pickle.loads((archive / "references").read_bytes()), specimens.references()
    assert found == {key: today[key] for key in found}
    warning = pickle.loads((archive / "warning").read_bytes())
    assert repr(warning) == repr(jaxfa.HeywoodWarning("On its floor."))


def test_freezing_writes_what_is_read_here_and_replaces_nothing(tmp_path):
    def group():
        yield "kmo", jaxfa.kmo(jaxfa.datasets.exam_marks())
        yield "StandardPrior", jaxfa.bayes.StandardPrior()

    specimens.freeze(tmp_path / "new.zip", [group])
    with zipfile.ZipFile(tmp_path / "new.zip") as archive:
        found = entries(zipfile.Path(archive))
        assert [entry.name for entry in found] == ["kmo.jaxfa", "StandardPrior.pickle"]
        for entry in found:
            assert_reads_as(opened(entry, tmp_path), entry)
    with pytest.raises(FileExistsError):
        specimens.freeze(tmp_path / "new.zip", [])
