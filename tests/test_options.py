"""Option strings and files, against the table in NAG's manual."""

import copy
import io
import pickle
import re
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from manyfit._options import OptionStore, OptionWarning, Sizes

EPS = 2.0**-53
SIZES = Sizes(n=20, linear=3, nonlinear=2)
quick = settings(max_examples=200, deadline=None, derandomize=True, database=None)

# Keyword, default for SIZES, a valid value, and a value out of range.
NUMBERS = [
    ("Central Difference Interval", 0.0, 1e-4, 0),
    ("Crash Tolerance", 0.01, 0.0, 1.5),
    ("Derivative Level", 3, 0, 4),
    ("Difference Interval", 0.0, 1e-6, -1),
    ("Feasibility Tolerance", EPS**0.5, 1e-5, 1e-17),
    ("Linear Feasibility Tolerance", EPS**0.5, 1e-5, 2),
    ("Nonlinear Feasibility Tolerance", EPS**0.5, 1e-5, 0),
    ("Function Precision", EPS**0.9, EPS, 1e-16),
    ("Infinite Bound Size", 1e20, 1e25, 0),
    ("Infinite Step Size", 1e20, 1e5, -3),
    ("Line Search Tolerance", 0.9, 0.1, -0.1),
    ("Linesearch Tolerance", 0.9, 0.1, 1.1),
    ("Major Iteration Limit", 89, 0, -1),
    ("Iteration Limit", 89, 7, -1),
    ("Iters", 89, 7, -1),
    ("Itns", 89, 7, -1),
    ("Minor Iteration Limit", 75, 1, 0),
    ("Major Print Level", 0, 10, -1),
    ("Print Level", 0, 30, -1),
    ("Minor Print Level", 0, 5, -1),
    ("Optimality Tolerance", EPS**0.72, 1e-6, 2),
    ("Reset Frequency", 2, 9, 0),
    ("Start Objective Check At Variable", 1, 2, 0),
    ("Stop Objective Check At Variable", 20, 2, 0),
    ("Start Constraint Check At Variable", 1, 20, -1),
    ("Stop Constraint Check At Variable", 20, 1, 0),
    ("Step Limit", 2.0, 0.5, 0),
    ("Verify Level", 0, 13, 4),
    ("Out_Level", 0, 3, 4),
]


def value(options, keyword):
    return OptionStore(options).query(keyword, SIZES)["value"]


@pytest.mark.parametrize(("keyword", "default", "valid", "invalid"), NUMBERS)
def test_default_value_and_range(keyword, default, valid, invalid):
    default = pytest.approx(default, rel=1e-14, abs=0)
    setting = f"{keyword} = {valid}"
    assert value(None, keyword) == default
    assert value(setting, keyword) == valid
    assert type(value(setting, keyword)) is type(valid)
    for reset in (f"{keyword} = default", "Defaults", "Initialize = e05usf"):
        assert OptionStore([setting, reset]).explicit() == {}
    with pytest.warns(OptionWarning, match="out of range") as caught:
        assert value([setting, f"{keyword} = {invalid}"], keyword) == default
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("string", "expected"),
    [
        ("  mAJOR\titeration   LIMIT=30 * why = not", {"major_iteration_limit": 30}),
        ("MajorIterationLimit = 3.0D+1", {"major_iteration_limit": 30}),
        ("maj it lim 30", {"major_iteration_limit": 30}),
        ("Iter = +30", {"major_iteration_limit": 30}),
        ("Infinite Bound = 1.0d+25", {"infinite_bound_size": 1e25}),
        ("Step Limit .5", {"step_limit": 0.5}),
        ("out level = 2", {"out_level": 2}),
        ("Hessian Yes", {"hessian": True}),
        ("Hessian = no", {"hessian": False}),
        ("Unit Initial Hessian", {"unit_initial_hessian": True}),
        ("JTJ", {"unit_initial_hessian": False}),
        ("Nolist", {"list": False}),
        ("Cold Start", {}),
        ("* only a comment", {}),
        ("Verify", {"verify_level": 3}),
        ("Ver", {"verify_level": 3}),
        ("Verify Yes", {"verify_level": 3}),
        ("Verify = Yes", {"verify_level": 3}),
        ("Verify Gradients", {"verify_level": 3}),
        ("Verify No", {"verify_level": -1}),
        ("Verify = No", {"verify_level": -1}),
        ("Verify Level = \u22121", {"verify_level": -1}),
        ("Verify = 12", {"verify_level": 12}),
        ("Verify Objective Gradients", {"verify_level": 1}),
        ("Verify Con", {"verify_level": 2}),
        ("Monitoring File = 6", {"monitoring_file": 6}),
        ("MONITORING FILE = Logs/My Run=2.txt * here", {"monitoring_file": "Logs/My Run=2.txt"}),
        ("Punch Unit = '7'", {"punch_unit": "7"}),
    ],
)
def test_spellings(string, expected):
    assert OptionStore(string).explicit() == expected


@pytest.mark.parametrize(
    ("string", "message"),
    [
        ("Majr Iteration Limit = 5", "did you mean 'Major Iteration Limit'"),
        ("Step Limt 3", "did you mean 'Step Limit'"),
        ("Monitoring Fiel", "did you mean 'Monitoring File'"),
        ("Major = 5", "ambiguous.*Major Iteration Limit.*Major Print Level"),
        ("= 5", "unknown option"),
        ("Step Limit", "has no value"),
        ("Step Limit =", "no value"),
        ("Step Limit = nan", "takes a number"),
        ("Step Limit = 1_0", "takes a number"),
        ("Step Limit = 1e999", "too large"),
        ("Step Limit = 0,5", "decimal point"),
        ("Iters = 2.5", "whole number"),
        ("Iters = 1e30", "too large"),
        ("Hessian = 1", "Yes or No"),
        ("Verify No = 3", "write it alone"),
        ("Defaults = 1", "takes no value"),
        ("Warm Start", "not valid"),
        ("Identify", "queried"),
        ("Initialize = e05ucf", "Initialize = e05usf"),
    ],
)
def test_a_faulty_string_is_explained_and_changes_nothing(string, message):
    store = OptionStore("Iters = 5")
    with pytest.raises(ValueError, match=message):
        store.set(["Initialize = e05usf", "Step Limit = 1", string])
    assert store == OptionStore("Iters = 5")


@pytest.mark.parametrize("options", [5, b"Iters = 5", {"Iters": 5}, ["Iters = 5", None]])
def test_options_must_be_strings(options):
    with pytest.raises(TypeError, match="options must be a string"):
        OptionStore(options)


def test_defaults_follow_other_options():
    assert value("Derivative Level = 1", "Nonlinear Feasibility Tolerance") == EPS**0.33
    assert value("Derivative Level = 2", "Nonlinear Feasibility Tolerance") == EPS**0.5
    assert value("Function Precision = 1e-10", "Optimality Tolerance") == pytest.approx(1e-8)
    assert value("Infinite Bound Size = 1e25", "Infinite Step Size") == 1e25
    assert value("Infinite Bound Size = 1e5", "Infinite Step Size") == 1e20


def test_ranges_that_depend_on_the_problem_are_checked_when_it_is_known():
    store = OptionStore(["Optimality Tol = 1e-9", "Function Prec = 1e-5", "Stop Obj = 21"])
    with pytest.warns(OptionWarning) as caught:
        resolved = store.resolved(SIZES)
    assert len(caught) == 2
    assert resolved["optimality_tolerance"] == pytest.approx(1e-4)
    assert resolved["stop_objective_check_at_variable"] == 20
    assert resolved["difference_interval"] is None


def test_queries():
    store = OptionStore("Initialize = NLP_multistart_sqp_lsq")
    assert store.initialized
    assert not OptionStore("Defaults").initialized
    expected = {
        "Identify": "E05USF",
        "Cold Start": "YES",
        "Hessian": "NO",
        "JTJ Initial Hessian": "YES",
        "Unit Initial Hessian": "NO",
        "Nolist": "YES",
        "Monitoring File": -1,
        "Punch Unit": 6,
    }
    for keyword, answer in expected.items():
        assert store.query(keyword) == {"value": answer, "annotation": None}
    assert store.query("Iters")["value"] == 50
    assert "ncnln" in store.query("Iters")["annotation"]
    with pytest.raises(ValueError, match="no value"):
        store.query("Defaults")


def test_only_explicit_settings_reach_the_solver():
    store = OptionStore(["Feasibility Tolerance = 1e-6", "Linear Feas = 1e-3", "Print Level = 1"])
    assert store.solver_settings() == {
        "linear_feasibility_tolerance": 1e-3,
        "nonlinear_feasibility_tolerance": 1e-6,
    }


def test_list_echoes_each_option(capsys):
    store, stream = (
        OptionStore(["Iters = 1", "List", "Iters = 2", "Nolist", "Iters = 3"]),
        io.StringIO(),
    )
    store.set(["List", "Step Limit = 1"], echo=stream)
    assert capsys.readouterr().out == "List\nIters = 2\n"
    assert stream.getvalue() == "List\nStep Limit = 1\n"


def test_pickles_and_copies():
    store = OptionStore(["Initialize = e05us", "Iters = 5", "Punch Unit = Out.txt"])
    pickled = pickle.dumps(store)
    assert pickle.loads(pickled) == store
    copy.copy(store).set("Iters = 6")
    assert store.query("Iters")["value"] == 5
    with pytest.raises(ValueError, match="format 2"):
        store.__setstate__({"format": 2})


FILE = "Begin tuned run\n* Température élevée\n\n  Iters = 30 * café\n  Step Limit = 1.5D0\nEnd\n"


def read(tmp_path, data):
    path = tmp_path / "run.opt"
    path.write_bytes(data)
    store = OptionStore()
    store.read(path)
    return store.explicit()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize(
    "text",
    [
        FILE,
        FILE.upper().replace("\n", "\r\n"),
        FILE.lower().replace("\n", "\r").replace(" ", "\t"),
        FILE.replace(" ", "\u00a0").rstrip(),
        FILE.replace("Begin tuned run\n", "").replace("End\n", "\x1a"),
        f"Options for Tuesday\n{FILE}Some notes\n",
    ],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    assert read(tmp_path, text.encode(encoding)) == {"major_iteration_limit": 30, "step_limit": 1.5}


def test_a_faulty_file_names_the_line_and_changes_nothing(tmp_path):
    path = tmp_path / "run.opt"
    path.write_bytes(FILE.replace("Step", "Stpe").replace("\n", "\r\n").encode("utf-16"))
    store = OptionStore()
    with pytest.raises(ValueError, match=r"run\.opt, line 5: unknown option 'Stpe Limit'"):
        store.read(path)
    assert store.explicit() == {}


def test_a_path_in_an_unknown_code_page_is_not_guessed(tmp_path):
    text = "Monitoring File = Été.log"
    assert read(tmp_path, text.encode()) == {"monitoring_file": "Été.log"}
    with pytest.raises(ValueError, match=r"line 1: .*save it as UTF-8"):
        read(tmp_path, text.encode("cp1252"))


def test_an_option_after_end_is_not_dropped_silently(tmp_path):
    with pytest.warns(OptionWarning, match="line 7: 'Verify' is ignored"):
        assert "verify_level" not in read(tmp_path, f"{FILE}Verify\n".encode())


WORDS = sorted({word for row in NUMBERS for word in row[0].split()})
TOKENS = st.one_of(
    st.sampled_from([*WORDS, "=", "*", "\n", "Begin", "End", "Default", "Yes", "Monitoring", "'"]),
    st.sampled_from([f"\n{row[0]} =" for row in NUMBERS]),
    st.floats().map(str),
    st.integers().map(str),
    st.text(max_size=4),
)


@quick
@given(st.lists(TOKENS, max_size=6).map(" ".join))
def test_any_string_is_applied_or_refused_whole(string):
    store = OptionStore("Iters = 5")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptionWarning)
        try:
            store.set(string, echo=io.StringIO())
        except ValueError:
            assert store == OptionStore("Iters = 5")
        assert store.resolved(SIZES)["major_iteration_limit"] >= 0


@quick
@given(st.binary(max_size=40))
def test_any_bytes_are_read_or_refused_by_line(tmp_path_factory, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptionWarning)
        try:
            read(tmp_path_factory.getbasetemp(), data)
        except ValueError as error:
            assert re.search(r"run\.opt, line \d+: ", str(error))


@quick
@given(st.sampled_from(NUMBERS), st.lists(st.integers(1, 12), min_size=1, max_size=5))
def test_an_abbreviation_never_names_another_option(row, lengths):
    keyword, _, valid, _ = row
    short = " ".join(word[:length] for word, length in zip(keyword.split(), lengths, strict=False))
    try:
        store = OptionStore(f"{short} = {valid}")
    except ValueError as error:
        assert "ambiguous" in str(error)
    else:
        assert store == OptionStore(f"{keyword} = {valid}")
