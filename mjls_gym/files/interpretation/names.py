"""What people call the parts of a system, and how to advise them to name a variable.

A role is an argument of `JumpSystem`, or C or D of the cost ‖Cx + Du‖².
"""

import difflib
import re

from mjls_gym.advice import argument
from mjls_gym.files.variables import Variable

_ENDINGS = ("", "s", "i", "d", "mat", "matrix", "list", "cell", "modes", "all")
NAMES: dict[str, tuple[str, ...]] = {
    **{role: tuple(role.lower() + ending for ending in _ENDINGS) for role in "ABQRCD"},
    "N": ("n", "ns", "crossweight"),
    "transition": (
        *("transition", "transitions", "transitionmatrix", "transitionprobabilities", "trans"),
        *("transmat", "prob", "probs", "probmatrix", "tpm", "ptrans", "p", "t", "pi", "pr"),
    ),
    "gamma": ("gamma", "discount", "discountfactor", "γ"),
    "noise": ("noise", "noisematrix", "bw", "e", "es", "h", "hs"),
    "initial_mode": (
        *("initialmode", "initdistrib", "initdist", "initialdistribution"),
        *("pi0", "p0", "mu0", "rho"),
    ),
    "gain_mask": ("gainmask", "kshape", "kmask", "mask"),
    "initial_box": ("initialbox",),
    "initial_covariance": ("initialcovariance", "x0cov"),
}
"""The names of each role, as `normalised` spells them. The report lists the roles in this order."""
ROLE_OF = {name: role for role, names in NAMES.items() for name in names}
PER_MODE_ROLES = (*"ABQRCDN", "noise", "gain_mask")
GAINS_NAMES = ("k", "ks", "gain", "gains")
NOTE_NAMES = {"name", "title", "description", "note", "notes", "comment", "comments", "credit"}
NOTE_NAMES |= {"source", "reference", "author", "licence", "license"}
NOTE_NAMES |= {"format", "version", "$schema"}
"""Keys that describe a file to its human readers, and so are ignored without a warning."""

TYPO_SIMILARITY = 0.85
"""The least similarity, from 0 to 1, at which a name counts as a typo: "gama" scores 0.89."""


def normalised(name: str) -> str:
    """The last part of a dotted name, in lower case and without separators."""
    return re.sub(r"[\s_-]", "", name.rpartition(".")[2]).lower()


def is_short(name: str, letters: int = 2) -> bool:
    """Whether this is a symbol such as P, T or Pi, which has too many uses to prove a role."""
    return len(normalised(name)) <= letters


def nearest_role(name: str, similarity: float = 0.6) -> str | None:
    """The role with a name most like `name`, if any is that similar. The default is difflib's.

    Aliases of up to three letters are left out, since they resemble too many names by chance.
    """
    known = [alias for alias in ROLE_OF if not is_short(alias, 3) or alias.upper() in NAMES]
    matches = difflib.get_close_matches(normalised(name)[:60], known, n=1, cutoff=similarity)
    return ROLE_OF[matches[0]] if matches else None


def parse_role(word: str) -> str:
    """The role that the user means by `word`, in any letter case."""
    for role in NAMES:
        if normalised(role) == normalised(str(word)):
            return role
    near = nearest_role(str(word))
    hint = f"Did you mean {near}?" if near else f"The roles: {', '.join(NAMES)}."
    raise ValueError(f"{word!r} is no role that a variable can have. {hint}")


def role_option(role: str, name: str | None = "NAME") -> str:
    """What the user writes to give `role` to the variable `name`, or with None to no variable."""
    return argument("variables", {role: name})


def wrong_variable_hint(role: str, variable: Variable) -> str:
    """A sentence for an error that may come from taking the wrong variable."""
    choices = f"another with {role_option(role)}, or none with {role_option(role, None)}"
    return f"If {variable.label} is not meant as {role}, name {choices}."
