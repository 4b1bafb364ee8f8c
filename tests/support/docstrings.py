"""A constructor's docstring names every argument and its map, and has an example that runs."""

import doctest
import inspect
import re


def check_constructor(constructor, **names):
    text = inspect.getdoc(constructor)
    documented = re.findall(
        r"(?m)^    (\w+): ", text.partition("Args:")[2].partition("Returns:")[0]
    )
    assert documented == list(inspect.signature(constructor).parameters)
    assert re.search("stability map|privacy map", text)
    example = doctest.DocTestParser().get_doctest(text, names, constructor.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0
    assert failed == 0
