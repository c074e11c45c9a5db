"""Building a system from a file's variables, under one assumption about the mode's axis."""

from __future__ import annotations

from typing import Any

import numpy as np

from mjls_gym.arrays import ArgumentError, Array, real_array
from mjls_gym.files import limits
from mjls_gym.files.interpretation.chain import read_distribution
from mjls_gym.files.interpretation.layout import Layout, ShapeError, lacks_axes, lengths
from mjls_gym.files.interpretation.roles import Roles, option, other_variable, plain
from mjls_gym.files.variables import Variable
from mjls_gym.system import JumpSystem


class Assembly:
    """One reading of a file.

    Attributes:
        used: The variable that serves in each role.
        set_aside: Why variables that have the name of a role do not serve in it.
        warnings: The choices that the user should know of.
        uses_axis: Whether the mode's axis mattered to any variable.
    """

    def __init__(self, roles: Roles, layout: Layout, *, stamped: bool) -> None:
        self.layout = layout
        self.used: dict[str, Variable] = {}
        self.set_aside: dict[str, str] = {}
        self.warnings: list[str] = []
        self.uses_axis = False
        self._roles, self._stamped = roles, stamped
        self._drops_axes = False
        self._arguments: dict[str, Any] = {}

    def build(self, transition: Array) -> JumpSystem:
        """The system. Raises `ShapeError` if the shapes rule this reading out."""
        self._read_dynamics()
        self._read_costs()
        self._read_noise()
        if mask := self._roles.find("gain_mask"):
            self._take("gain_mask", mask, self._inputs, self._states)
        arguments = self._arguments
        for role in ("gamma", "initial_mode", "initial_box", "initial_covariance"):
            if variable := self._roles.find(role):
                self.used[role] = variable
                if role == "initial_mode":
                    arguments[role] = read_distribution(variable, self.warnings)
                else:
                    value = real_array(variable.label, variable.array.squeeze())
                    arguments[role] = float(value) if value.ndim == 0 else value
        try:
            return JumpSystem(transition=transition, **arguments)
        except ArgumentError as error:
            role = error.argument
            if role in ("Q", "R", "N") and "C" in self.used:
                raise ValueError(f"{error} Here Q = CᵀC, R = DᵀD and N = CᵀD.") from error
            if role in self.used and self.used[role].name != role:
                raise ValueError(f"{error} {other_variable(role, self.used[role])}") from error
            raise

    def _take(self, role: str, variable: Variable, rows: int, columns: int) -> Array:
        array = self.layout.require(role, variable, rows, columns)
        self.uses_axis |= len(array) > 1 and not variable.listed
        self._drops_axes |= lacks_axes(variable, array)
        self.used[role] = variable
        if role not in "CD":
            self._arguments[role] = array
        return array

    def _read_dynamics(self) -> None:
        A, B = self._roles.require("A"), self._roles.require("B")
        fit = self.layout.fit
        states = [d for d in lengths(A) if fit(A, d, d) is not None]
        if not states:
            raise ShapeError(
                f"{A.label} is {A.size}, but A should be one square matrix, or one for each of "
                f"the {self.layout.modes} modes of the transition matrix."
            )
        d = self._states = states[0]
        self._take("A", A, d, d)
        inputs = [k for k in lengths(B) if fit(B, d, k) is not None]
        if not inputs:
            raise ShapeError(
                f"{B.label} is {B.size}, but B should be one matrix of {d} rows, as A is {d}×{d}, "
                f"or one for each of the {self.layout.modes} modes (mode {self.layout.axis})."
            )
        # B may be one matrix, or a column for each mode: the weight on the input tells which.
        if len(inputs) > 1 and (R := self._roles.find("R")):
            inputs = [k for k in inputs if fit(R, k, k) is not None] or inputs
        elif len(inputs) > 1 and (D := self._roles.find("D")):
            inputs = [k for k in inputs if self._free_lengths(D, columns=k)] or inputs
            if len(inputs) > 1:
                self._warn_of_two_shapes(B, shared=True)
        k = self._inputs = inputs[0]
        self._take("B", B, d, k)
        check_size(self.layout.modes, d, k)
        # B1 and B2 beside a single A are as often the disturbance's matrix and the input's.
        parts = self._roles.parts
        if len(parts(B)) > len(parts(A)) and "B" not in self._roles.named:
            self.warnings.append(
                f"{B.label} were read as the B of successive modes. If only one of them is B, "
                f"name it with {option('B')}."
            )

    def _read_costs(self) -> None:
        roles, d, k = self._roles, self._states, self._inputs
        named = {role for role in "QRCD" if roles.named.get(role)}
        if named & {"C", "D"} and named & {"Q", "R"}:
            raise ValueError("the costs are Q and R, or C and D: name variables for only one pair.")
        if named & {"C", "D"}:
            return self._take_outputs(roles.require("C"), roles.require("D"))
        Q, R = roles.find("Q"), roles.find("R")
        C, D = (None, None) if named else (roles.find("C"), roles.find("D"))
        if C and D and not (Q or R):
            return self._take_outputs(C, D)
        from_outputs = self._output_weights(C, D) if C and D else None
        if C and D and from_outputs:
            fit = self.layout.fit
            direct = [fit(v, n, n) if v and v.usable else None for v, n in ((Q, d), (R, k))]
            if direct[0] is None or direct[1] is None:
                for variable in filter(None, (Q, R)):
                    self._set_aside(variable, f"the costs come from {C.label} and {D.label}")
                return self._take_outputs(C, D)
            assert Q
            assert R
            if from_outputs[2].any() or not all(map(_close, direct, from_outputs)):
                raise ValueError(
                    f"the costs could be {Q.label} and {R.label}, or come from {C.label} and "
                    f"{D.label} (Q = CᵀC, R = DᵀD, N = CᵀD). Choose with "
                    f"{option('Q', Q.label)} or {option('C', C.label)}."
                )
        self._take("Q", roles.require("Q"), d, d)
        self._take("R", roles.require("R"), k, k)
        return self._read_cross_weight()

    def _outputs(self, C: Variable, D: Variable) -> int:
        of_c = self._free_lengths(C, columns=self._states)
        for outputs in of_c:
            if outputs in self._free_lengths(D, columns=self._inputs):
                return outputs
        raise ShapeError(
            f"{C.label} is {C.size} and {D.label} is {D.size}, but as costs they should have "
            f"equally many rows, and {self._states} and {self._inputs} columns."
        )

    def _output_weights(self, C: Variable, D: Variable) -> tuple[Array, Array, Array] | None:
        """Q, R and N, unless C and D are no costs: a plant's measurements leave inputs free."""
        try:
            outputs = self._outputs(C, D)
            c = self.layout.require("C", C, outputs, self._states)
            weights = _weights(c, self.layout.require("D", D, outputs, self._inputs))
            np.linalg.cholesky(weights[1])
        except ValueError:
            return None
        return weights

    def _take_outputs(self, C: Variable, D: Variable) -> None:
        outputs = self._outputs(C, D)
        c, d = self._take("C", C, outputs, self._states), self._take("D", D, outputs, self._inputs)
        self._arguments.update(zip("QRN", _weights(c, d), strict=True))
        if (N := self._roles.find("N")) and N.number is None:
            self._set_aside(N, "the cross weight is CᵀD")

    def _read_cross_weight(self) -> None:
        N = self._roles.find("N")
        if N is None:
            return
        number = N.number
        # N is as often a count, of modes or of steps.
        if number is not None and number >= 1 and number % 1 == 0 and not self._told("N", N):
            Q, R = self._arguments["Q"].real.astype(float), self._arguments["R"].real
            if self._states == self._inputs == 1 and (number * number <= Q * R).all():
                raise ValueError(
                    f"{N.label} = {number:g} could be a count or the cross weight. Choose with "
                    f"{option('N', N.label)} for the weight, or {option('N', '')} for none."
                )
            counted = "the number of modes" if number == self.layout.modes else "a count"
            self.set_aside[N.name] = f"{counted}, not a cross weight"
        elif number != 0:
            try:
                self._take("N", N, self._states, self._inputs)
            except ShapeError as error:
                hint = f"If it is no cross weight, say so with {option('N', '')}."
                raise ShapeError(f"{error} {hint}") from None
        else:
            self.used["N"] = N

    def _read_noise(self) -> None:
        noise, d = self._roles.find("noise"), self._states
        if noise is None:
            return
        told = self._told("noise", noise) or plain(noise.name).startswith("noise")
        if told and (noise.number is not None or (noise.array.ndim == 1 and d > 1)):
            self.used["noise"] = noise
            self._arguments["noise"] = noise.array if noise.number is None else noise.number
            return
        sources = self._free_lengths(noise, rows=d) if told or noise.usable else []
        if not sources and told:
            raise ShapeError(
                f"{noise.label} is {noise.size}, but the noise should be a number, a matrix of "
                f"{d} rows, or one such matrix for each mode."
            )
        small = noise.name.rpartition(".")[2].islower()
        if not told and (not sources or (noise.number is not None and small)):
            hint = f"if it is the noise, say so with {option('noise', noise.label)}"
            self._set_aside(noise, f"it is {noise.size}; {hint}")
            return
        chosen = sources[0]
        if len(sources) > 1 and self._drops_axes:
            chosen = sources[-1]
            self._warn_of_two_shapes(noise, shared=False)
        check_size(self.layout.modes, d, self._inputs, chosen)
        matrices = self._take("noise", noise, d, chosen)
        # E is the usual name, but one column of that name may be the eigenvalues from dlqr.
        usual = plain(noise.name) in ("e", "es", "bw") and matrices.shape[::2] != (1, 1)
        if not (told or usual):
            self.warnings.append(
                f"{noise.label} was taken as the noise matrix. If it is not, use "
                f"{option('noise', '')}."
            )

    def _free_lengths(self, variable: Variable, rows: int = 0, columns: int = 0) -> list[int]:
        """The values that the size not given could have, largest first."""
        fit = self.layout.fit
        return [n for n in lengths(variable) if fit(variable, rows or n, columns or n) is not None]

    def _told(self, role: str, variable: Variable) -> bool:
        return role in self._roles.named or (self._stamped and variable.name == role)

    def _set_aside(self, variable: Variable, reason: str) -> None:
        self.set_aside[variable.name] = reason
        self.warnings.append(f"{variable.label} was ignored: {reason}.")

    def _warn_of_two_shapes(self, variable: Variable, *, shared: bool) -> None:
        readings = ["one matrix for all modes", "a column for each mode"]
        taken, other = readings if shared else reversed(readings)
        self.warnings.append(
            f"{variable.label} was read as {taken}, but could be {other}. "
            "Store it with three axes to settle that."
        )


def check_size(modes: int, states: int, inputs: int, sources: int = 0) -> None:
    """Raise if A, B, Q, R, N, the noise and the transitions together pass the limit."""
    numbers = modes * (2 * states * (states + inputs) + inputs**2 + states * sources + modes)
    what = f"numbers in a system of {modes} modes, {states} states and {inputs} inputs"
    limits.check_limit(numbers, limits.MAX_NUMBERS, what)


def _close(one: Any, other: Array) -> bool:
    return bool(abs(one - other).max() <= 1e-6 * abs(other).max())


def _weights(C: Array, D: Array) -> tuple[Array, Array, Array]:
    C, D = real_array("C", C), real_array("D", D)
    return C.swapaxes(1, 2) @ C, D.swapaxes(1, 2) @ D, C.swapaxes(1, 2) @ D
