import compare
import pytest


@pytest.mark.parametrize("name", compare.WORKLOADS)
def test_the_baselines_give_the_same_answers(name):
    compare.quick(name)
