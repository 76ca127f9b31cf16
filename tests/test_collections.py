import pytest
from reference import PROBLEMS, check_problem

from nbminimax import problems


@pytest.mark.parametrize(("name", "number"), PROBLEMS)
def test_values_and_automatic_derivatives_match_the_reference(name, number):
    check_problem(lambda number, n: problems.load(name, number, n), name, number)


@pytest.mark.parametrize(
    ("args", "message"),
    [(("test16", 1), "unknown collection"), (("test14", 23), "1 to 22"), (("test14", 6, 5), "at least 7")],
)
def test_problems_that_do_not_exist(args, message):
    with pytest.raises(ValueError, match=message):
        problems.load(*args)
