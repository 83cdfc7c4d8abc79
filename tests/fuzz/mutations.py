"""Small random faults in text, in bytes and in trees of JSON."""

import copy
import re

import numpy as np

WORDS = [
    *"\"'#,;|:=.-+*/\\()[]{}~^`%$@&<>!?_01259 \t\r\n\0\x1a\ufeff\u00a0\u2028\u2212é１²٣",
    *("", "NA", "nan", "inf", "-1", "1e999", "1e-999", "0x1", "1_0", "9" * 30, "1,5", "\r\n"),
    *("None", "True", "#DIV/0!", "2020-02-30", "id", "sire", "./.", "0/2", "1|1"),
]
NUMBERS = ["0", "1", "2", "3", "-1", "0.5", "00", "1e-320", "1e308", "1e999", "9" * 30, "1j"]
VALUES = [None, True, -1, 0, 1, 2**63, 1.5, float("nan"), "", "x", [], [[]], [0], {}, {"type": 1}]


def pick(rng, items):
    return items[rng.integers(len(items))]


def mutated_text(rng, text, words=()):
    """Replace, insert, drop, repeat or move a few words or lines, or cut the text short."""
    for _ in range(rng.geometric(0.7)):
        by_line = "\n" in text and rng.random() < 0.25
        parts = (text.splitlines(True) if by_line else re.findall(r"\w+|\W", text)) or [""]
        at, kind = rng.integers(len(parts)), rng.integers(24)
        word = pick(rng, pick(rng, [WORDS, parts, words or WORDS]))
        if kind < 5:
            parts[at] = word
        elif kind < 8:
            parts.insert(at, word)
        elif kind < 11:
            del parts[at : at + rng.geometric(0.6)]
        elif kind < 12:
            del parts[at:]
        else:
            # A name for a name and a number for a number, which gets past the syntax.
            test = pick(rng, [str.isidentifier, str.isdecimal])
            if alike := [i for i, part in enumerate(parts) if test(part)]:
                names = [x for x in (*words, *parts) if x.isidentifier()] or WORDS
                parts[pick(rng, alike)] = pick(rng, NUMBERS if test is str.isdecimal else names)
        text = "".join(parts)
    return text


def mutated_bytes(rng, data):
    """Change a few bytes, and now and then cut the rest off."""
    changed = np.frombuffer(data, np.uint8).copy()
    at = rng.integers(len(data), size=rng.geometric(0.3))
    changed[at] = rng.integers(256, size=len(at))
    return changed[: at[0] if rng.random() < 0.1 else None].tobytes()


def mutated_tree(rng, tree):
    """Replace or drop one node."""
    tree = copy.deepcopy(tree)
    places = list(_places(tree))
    parent, key = pick(rng, places)
    if rng.random() < 0.2:
        del parent[key]
    else:
        other, name = pick(rng, places)
        parent[key] = copy.deepcopy(pick(rng, VALUES) if rng.random() < 0.7 else other[name])
    return tree


def _places(node):
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from _places(node[key])
