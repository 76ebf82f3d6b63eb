"""Configuration files, in YAML."""

from typing import Any

import yaml

from torchopt_lab.core.errors import InputError


class _TextLoader(yaml.BaseLoader):
    """Leaves every value as text, since YAML's own rules make `007` seven, `No` false and `1e6` a word."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is set twice", problem_mark=key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


def parse_settings(text: str, path: str) -> dict[str, Any]:
    """The file's mapping, with every value as text."""
    try:
        content = yaml.load(text, _TextLoader)
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or "it cannot be read"
        odd = "\t" in text or "\N{NO-BREAK SPACE}" in text
        remedy = "Correct the YAML" + ", which takes plain spaces, not tabs or no-break ones" * odd
        raise InputError(f"{path}{f', line {mark.line + 1}' if mark else ''}: {problem}. {remedy}.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold lines of `key: value`, as the shipped configs do.")
    return content
