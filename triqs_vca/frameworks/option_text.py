"""The solver's options as they are typed in an input file or on a command line."""

import ast
from typing import Any

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
"""The words that mean a truth value, in any case of letters."""

_SWITCHES = ("thermal", "spectra")
"""The options that take a truth value, and for which 0 and 1 therefore mean one too."""


def option_value(name: str, text: str) -> Any:
    """Return what the text of an option means: a truth value, a Python literal, or else the word itself.

    >>> option_value("thermal", "false"), option_value("n_bath", "3"), option_value("engine", "exact")
    (False, 3, 'exact')
    >>> option_value("vary", "V, eps_f"), option_value("shifts", "{'V': -0.1}")
    (['V', 'eps_f'], {'V': -0.1})
    """
    text = text.strip()
    if text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    if name in _SWITCHES and text in ("0", "1"):
        return text == "1"
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        if name == "vary":  # A list of names, between commas or spaces.
            return text.replace(",", " ").split()
        return text
