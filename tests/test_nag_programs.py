"""Programs written for NAG's library, with only their imports changed."""

import io
import warnings

import numpy as np
import pytest
from nag_cases import EXAMPLE, HS57, PUBLISHED_X, comm_with, failure, solve
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from manyfit.nag import glopt, utils


def test_a_program_in_the_style_of_nags_examples(capsys):
    iom, comm = utils.FileObjManager(locus_in_output=False), {}
    for option in "Initialize = nlp_multistart_sqp_lsq", "Print Level = 1":
        glopt.optset(option, comm, io_manager=iom)
    problem = 1, EXAMPLE.BL, EXAMPLE.BU, EXAMPLE.Y, EXAMPLE.objfun, 3
    more = {"a": EXAMPLE.A, "confun": EXAMPLE.confun, "start": EXAMPLE.start, "io_manager": iom}
    with warnings.catch_warnings():
        warnings.simplefilter("error", utils.NagAlgorithmicMajorWarning)
        result = glopt.nlp_multistart_sqp_lsq(*problem, 1, comm, **more)
    assert_allclose(result.x[:, 0], PUBLISHED_X, atol=1e-6)
    assert "Final objective value" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("changes", "errno"),
    [({"nb": 0}, 1), ({"objfun": 1}, 1), ({"comm": {}}, 10), ({"npts": 10**30}, -999)],
)
def test_every_error_is_a_nag_exception(changes, errno):
    with pytest.raises(utils.NagException) as caught:
        solve(HS57, **changes)
    assert caught.value.errno == errno


def test_a_manager_gives_streams_unit_numbers():
    iom, (main, log, punch) = utils.FileObjManager(), (io.StringIO() for _ in range(3))
    iom.register_to_advunit(main)
    units = [iom.unit_from_fileobj(stream) for stream in (log, punch, log)]
    options = f"Monitoring File = {units[2]}", f"Punch Unit = {units[1]}", "Out_Level = 1"
    solve(HS57, *options, "Print Level = 5", io_manager=iom)
    glopt.optset("List", comm_with(), iom)
    assert "Norm Gz" in main.getvalue() and "Nfun" not in main.getvalue()
    assert main.getvalue().endswith("List\n")
    assert "Nfun" in log.getvalue() and "Solution 1 updated" in punch.getvalue()


def test_jacobians_may_be_filled_only_at_mode_2():
    def only_at_2(function):
        return lambda mode, *rest: function(2 if mode == 2 else 0, *rest)

    functions = {name: only_at_2(getattr(EXAMPLE, name)) for name in ("objfun", "confun")}
    result = solve(HS57 | functions, npts=3, start=EXAMPLE.start)
    assert_allclose(result.x[:, 0], PUBLISHED_X, atol=1e-6)


def sensitivities(rtol, atol, spoil=1):
    """a exp(−k t) and its derivative by k, integrated to these tolerances."""
    t = np.linspace(0, 10, 60)

    def objfun(mode, needfi, x, fjsl, nstate):
        def rates(_, s):
            return [-x[1] * s[0], -x[1] * s[1] - spoil * s[0]]

        s = solve_ivp(rates, (0, 10), [1, 0], t_eval=t, rtol=rtol, atol=atol).y
        if mode:
            fjsl[:] = np.column_stack([s[0], x[0] * s[1]])
        return x[0] * s[0]

    return {"bl": [0, 0.01], "bu": [10, 9], "y": 2 * np.exp(-0.5 * t), "objfun": objfun}


@pytest.mark.parametrize(("rtol", "atol"), [(1e-5, 1e-8), (1e-3, 1e-6)])
def test_sensitivities_from_an_ode_solver_pass_the_check(rtol, atol):
    result = solve(sensitivities(rtol, atol), starts=[[9, 2.3], [4, 0.8], [1, 8]])
    assert_allclose(result.x[:, 0], [2, 0.5], rtol=10 * rtol)


def test_wrong_sensitivities_do_not():
    assert "column 2" in failure(7, sensitivities(1e-5, 1e-8, spoil=2), starts=[[9, 2.3]])


def test_a_heavily_weighted_row_hides_no_wrong_element():
    t = np.linspace(1, 2, 10)

    def objfun(mode, needfi, x, fjsl, nstate):
        fjsl[:, 0] = *-t, 1e8
        return [*x[0] * t, 1e8 * x[0]]

    failure(7, {"bl": [0], "bu": [2], "y": np.ones(11), "objfun": objfun})
