import pytest

from torchopt_lab.cli.commands import SUMMARIES


@pytest.mark.parametrize("name", SUMMARIES)
def test_every_command_has_help(command, name):
    outcome = command(name, "--help")
    assert outcome.code == 0 and "--json" in outcome.out
