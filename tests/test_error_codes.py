"""The `code` of an error."""

import pickle
import re
from pathlib import Path
from typing import get_args

import pytest
from helpers import ROOT, assert_mentions

from fabtables import FabtablesError, InputError
from fabtables._error_codes import ErrorCode
from fabtables._estimators.changes.combination import IncomparableGroupsError
from fabtables._lookup.manifest import CorruptTableError

DECLARED_CODES = get_args(ErrorCode.__value__)


def test_declared_codes_equal_raised_codes():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "fabtables").rglob("*.py"))
    raised_codes = re.findall(r'\bcode(?:=| = error\.code if .* else )"([^"]+)"', source)
    assert set(raised_codes) == set(DECLARED_CODES)


def test_codes_are_kebab_case():
    assert [code for code in DECLARED_CODES if not re.fullmatch("[a-z]+(-[a-z]+)+", code)] == []


@pytest.mark.parametrize(
    "error",
    [
        FabtablesError("message", code="sampling-failed"),
        InputError("message", code="column-not-found"),
        CorruptTableError(Path("table"), "checksum mismatch"),
        IncomparableGroupsError("in.csv", "reason", "Suggestion.", code="too-few-periods"),
    ],
)
def test_pickling_preserves_type_message_and_code(error):
    restored = pickle.loads(pickle.dumps(error))
    assert (type(restored), str(restored), restored.code) == (type(error), str(error), error.code)
    assert vars(restored) == vars(error)


@pytest.mark.parametrize("mention", ["row 5", 0, "--tau"])
def test_mention_must_be_a_whole_token(mention):
    with pytest.raises(AssertionError):
        assert_mentions("row 50: give --tau2", mention)
