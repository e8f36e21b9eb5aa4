"""Whatever a release pickled opens in this one, and answers as it did then."""

import functools
import pickle
import re
from pathlib import Path

import archives
import numpy as np
import pandas as pd
import pytest
import record

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")

PATHS = {x.name.removesuffix(".tar.xz"): x for x in Path(__file__).parent.glob("saved/*.tar.xz")}
NUMBERS = record.read(Path(__file__).parent / "saved/numbers.json.xz")
# The methods behind these have been corrected since the archive. Worked out anew from a file's
# data, they must be what today's fit of the same data gives. Nothing that was stored belongs here.
CORRECTED = {
    "format-1-oldest": {"relative", "per", "null", "statistic", "refit", "fit", "checks"},
    "format-2-newest": {"relative", "per", "refit", "fit", "checks"},
}
DEPENDENT_LAGS = {
    "windows",
    "regular",
    "many blocks",
    "few blocks",
    "held blocks",
    "block bandwidth",
}
WITH_INTERVALS = "intervals total cumulative relative per fit refit".split()


@functools.cache
def opened(archive):
    return archives.read(PATHS[archive])


CASES = [(archive, key) for archive in sorted(PATHS) for key in opened(archive)[0]]


def load(archive, key):
    files, answers, versions = opened(archive)
    # Format 1 left some things to the pickles of NumPy and pandas, which only go forward.
    for library, mark in ((np, b"numpy._core"), (pd, b"pandas.core")):
        wrote, reads = (
            int(x.split(".")[0]) for x in (versions[library.__name__], library.__version__)
        )
        if mark in files[key] and wrote > reads:
            pytest.skip(f"It holds a pickle of a later {library.__name__}")
    if b"pyarrow" in files[key]:
        pytest.importorskip("pyarrow")
    return pickle.loads(files[key]), answers[key]


def unexplained(text):
    """Return a text without the sentence on what a total means, whose wording is not stored."""
    sentence = r"It (sums|compounds|is) .*?effects (add up|multiply)[^.]*\."
    return re.sub(sentence, "", " ".join(str(text).split()))


def assert_answers(asked, expected):
    for name, answer in expected.items():
        found = archives.plain(asked[name]())
        if any(isinstance(x, str) for x in answer):
            assert [*map(unexplained, found)] == [*map(unexplained, answer)], name
        else:
            # SciPy 1.9 finds the quantiles of t to about 1e-8.
            error = 1e-7 if name in WITH_INTERVALS or name.endswith("interval") else 1e-9
            np.testing.assert_allclose(found, answer, rtol=error, atol=error / 10, err_msg=name)


@pytest.mark.parametrize(("archive", "key"), CASES)
def test_what_was_stored_holds_for_ever(archive, key):
    thing, (stored, _) = load(archive, key)
    assert stored or key.startswith("model/")
    if archive == "format-1-newest":  # It must also survive being saved again.
        thing = pickle.loads(pickle.dumps(thing))
    assert_answers(archives.questions(key, thing)[0], stored)


@pytest.mark.parametrize(("archive", "key"), [x for x in CASES if x[0] in CORRECTED])
def test_what_is_worked_out_anew_is_as_it_was_unless_corrected(archive, key):
    thing, (_, anew) = load(archive, key)
    (kind, name), asked = key.split("/"), archives.questions(key, thing)[1]
    fresh, expected, corrected = archives.things()[key], dict(anew), set(CORRECTED[archive])
    if archive.startswith("format-1"):
        if name == "few blocks":  # The file keeps its bandwidth, which is no longer the default.
            fresh = fresh.model.fit(cov_kwds={"maxlags": thing.cov_kwds["maxlags"]})
        corrected |= {"bias", "HAC"} if name in DEPENDENT_LAGS else set()
        # The delta method stays, with its interval on the log scale.
        if kind in ("slim", "estimates") and "relative" in anew:
            corrected.remove("relative")
            expected["relative"], relative = anew["relative"][:3], asked["relative"]
            asked["relative"] = lambda: relative()[:3]
    elif kind in ("slim", "estimates"):  # These keep Student's interval for the delta method.
        corrected.discard("relative")
    if name in ("adjusted", "history"):  # Short units now take their level from earlier rows.
        corrected |= set(anew) - {"text"}
    corrected |= {"text"} if kind == "model" else set()
    today = archives.questions(key, fresh)[1]
    for question in anew.keys() & corrected:
        expected[question] = archives.plain(today[question]())
    assert_answers(asked, expected)


@pytest.mark.parametrize("key", NUMBERS)
def test_no_number_has_moved(key):
    assert_answers(record.questions(key), NUMBERS[key])
