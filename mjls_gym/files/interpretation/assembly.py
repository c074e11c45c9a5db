"""Building a system from a file's variables, under one assumption about the mode axis."""

from typing import Any

import numpy as np

from mjls_gym.arrays import ArgumentError, Array, real_array
from mjls_gym.files.interpretation.chain import undo_rounding
from mjls_gym.files.interpretation.layout import Layout, ShapeError
from mjls_gym.files.interpretation.names import normalised, role_option, wrong_variable_hint
from mjls_gym.files.interpretation.roles import Roles
from mjls_gym.files.limits import check_system_size
from mjls_gym.files.variables import Variable
from mjls_gym.system import JumpSystem

_SAME_WEIGHT_TOLERANCE = 1e-6
"""The relative difference at which Q still equals CᵀC, wide enough for numbers once in float32."""


class Assembly:
    """One reading of a file: A and B fix the sizes, then come the costs, the noise and the rest.

    Attributes:
        layout: The number of modes, and the mode axis that this reading assumes.
        used: The variable that serves in each role.
        set_aside: Why variables that have the name of a role do not serve in it.
        warnings: The choices that the user should know of.
        uses_axis: Whether the mode axis mattered to any variable.
    """

    def __init__(self, roles: Roles, layout: Layout) -> None:
        self._roles, self.layout = roles, layout
        self.used: dict[str, Variable] = {}
        self.set_aside: dict[str, str] = {}
        self.warnings: list[str] = []
        self.uses_axis = self._file_drops_axes = False
        self._arguments: dict[str, Any] = {}

    def build(self, transition: Array) -> JumpSystem:
        """The system. Raises `ShapeError` if the shapes rule this reading out."""
        self._read_dynamics()
        self._read_costs()
        self._read_noise()
        if mask := self._roles.find("gain_mask"):
            self._use("gain_mask", mask, self._inputs, self._states)
        for role in ("gamma", "initial_mode", "initial_box", "initial_covariance"):
            if variable := self._roles.find(role):
                self.used[role] = variable
                value = real_array(variable.label, variable.array.squeeze())
                if role == "initial_mode":
                    value = undo_rounding(value, variable.label, self.warnings)
                self._arguments[role] = float(value) if value.ndim == 0 else value
        try:
            return JumpSystem(transition=transition, **self._arguments)
        except ArgumentError as error:
            role = error.argument
            if role in ("Q", "R", "N") and "C" in self.used:
                raise ValueError(f"{error} Here Q = CᵀC, R = DᵀD and N = CᵀD.") from error
            if role in self.used and self.used[role].name != role:
                raise ValueError(f"{error} {wrong_variable_hint(role, self.used[role])}") from error
            raise

    def _use(self, role: str, variable: Variable, rows: int, columns: int) -> Array:
        """Give `role` to the variable, and return it as (modes or 1, rows, columns)."""
        array = self.layout.require(role, variable, rows, columns)
        if len(array) > 1 and not variable.from_list:
            self.uses_axis = True
            self._file_drops_axes |= variable.array.ndim < 3
        self.used[role] = variable
        if role not in ("C", "D"):
            self._arguments[role] = array
        return array

    def _read_dynamics(self) -> None:
        roles, layout = self._roles, self.layout
        A, B = roles.require("A"), roles.require("B")
        if not (state_counts := layout.possible_sizes(A)):
            raise ShapeError(
                f"{A.label} is {A.shape_text}, but A should be one square matrix, or one for each "
                f"of the {layout.modes} modes of the transition matrix."
            )
        states = self._states = state_counts[0]
        self._use("A", A, states, states)
        if not (input_counts := layout.possible_sizes(B, rows=states)):
            raise ShapeError(
                f"{B.label} is {B.shape_text}, but B should be one matrix of {states} rows, as A "
                f"is {states}×{states}, or one for each of the {layout.modes} modes "
                f"(mode {layout.axis})."
            )
        # B may be one matrix, or a column for each mode: the weight on the input tells which.
        if len(input_counts) > 1 and (R := roles.find("R")):
            input_counts = [n for n in input_counts if layout.fits(R, n, n)] or input_counts
        elif len(input_counts) > 1 and (D := roles.find("D")):
            fitting = [n for n in input_counts if layout.possible_sizes(D, columns=n)]
            input_counts = fitting or input_counts
            if len(input_counts) > 1:
                self._warn_of_two_shapes(B, "one matrix for all modes", "a column for each mode")
        self._inputs = input_counts[0]
        self._use("B", B, states, self._inputs)
        check_system_size(layout.modes, states, self._inputs)
        # Beside a single A, B1 and B2 may well be the disturbance matrix and the input matrix.
        if len(roles.parts(B)) > len(roles.parts(A)) and "B" not in roles.named:
            hint = f"If only one of them is B, name it with {role_option('B')}."
            self.warnings.append(f"{B.label} were read as the B of successive modes. {hint}")

    def _read_costs(self) -> None:
        """Take Q, R and N, or else C and D of a performance output z = Cx + Du with cost ‖z‖²."""
        roles = self._roles
        named = {role for role in "QRCD" if roles.named.get(role)}
        if named & {"C", "D"} and named & {"Q", "R"}:
            raise ValueError("the costs are Q and R, or C and D: name variables for only one pair.")
        if named & {"C", "D"}:
            return self._use_output_costs(roles.require("C"), roles.require("D"))
        Q, R = roles.find("Q"), roles.find("R")
        C, D = (None, None) if named else (roles.find("C"), roles.find("D"))
        if C and D and not (Q or R):
            return self._use_output_costs(C, D)
        if C and D and (implied := self._implied_weights(C, D)):
            sizes = ((Q, self._states), (R, self._inputs))
            fitting = [v for v, n in sizes if v and v.usable and self.layout.fits(v, n, n)]
            if not (Q and R and fitting == [Q, R]):
                for variable in filter(None, (Q, R)):
                    self._ignore(variable, f"the costs come from {C.label} and {D.label}")
                return self._use_output_costs(C, D)
            same_weights = self._equals(Q, implied["Q"]) and self._equals(R, implied["R"])
            if implied["N"].any() or not same_weights:
                raise ValueError(
                    f"the costs could be {Q.label} and {R.label}, or come from {C.label} and "
                    f"{D.label} (Q = CᵀC, R = DᵀD, N = CᵀD). Choose with "
                    f"{role_option('Q', Q.label)} or {role_option('C', C.label)}."
                )
        self._use("Q", roles.require("Q"), self._states, self._states)
        self._use("R", roles.require("R"), self._inputs, self._inputs)
        return self._read_cross_weight()

    def _equals(self, weight: Variable, implied: Array) -> bool:
        difference = self.layout.require(weight.name, weight, *implied.shape[1:]) - implied
        return bool(abs(difference).max() <= _SAME_WEIGHT_TOLERANCE * abs(implied).max())

    def _count_outputs(self, C: Variable, D: Variable) -> int:
        for outputs in self.layout.possible_sizes(C, columns=self._states):
            if outputs in self.layout.possible_sizes(D, columns=self._inputs):
                return outputs
        raise ShapeError(
            f"{C.label} is {C.shape_text} and {D.label} is {D.shape_text}, but as costs they "
            f"should have equally many rows, and {self._states} and {self._inputs} columns."
        )

    def _implied_weights(self, C: Variable, D: Variable) -> dict[str, Array] | None:
        """The Q, R and N that C and D imply, or None if they cannot be costs.

        They often describe a plant's measurements instead, and then DᵀD is usually singular.
        """
        try:
            outputs = self._count_outputs(C, D)
            c = self.layout.require("C", C, outputs, self._states)
            weights = _output_weights(c, self.layout.require("D", D, outputs, self._inputs))
            np.linalg.cholesky(weights["R"])
        except ValueError:
            return None
        return weights

    def _use_output_costs(self, C: Variable, D: Variable) -> None:
        outputs = self._count_outputs(C, D)
        c, d = self._use("C", C, outputs, self._states), self._use("D", D, outputs, self._inputs)
        self._arguments |= _output_weights(c, d)
        if (N := self._roles.find("N")) and N.scalar is None:
            self._ignore(N, "the cross weight is CᵀD")

    def _read_cross_weight(self) -> None:
        """Take N, unless it is a whole number: the letter also counts modes or steps."""
        if not (N := self._roles.find("N")):
            return
        number, explicit = N.scalar, self._roles.is_explicit("N", N)
        if number is not None and number >= 1 and number % 1 == 0 and not explicit:
            Q, R = self._arguments["Q"].real.astype(float), self._arguments["R"].real
            # In a scalar system any N with N² ≤ QR is a valid cross weight.
            if self._states == self._inputs == 1 and (number * number <= Q * R).all():
                raise ValueError(
                    f"{N.label} = {number:g} could be a count or the cross weight. Choose with "
                    f"{role_option('N', N.label)} for the weight, or {role_option('N', None)} "
                    "for none."
                )
            counted = "the number of modes" if number == self.layout.modes else "a count"
            self.set_aside[N.name] = f"{counted}, not a cross weight"
        elif number == 0:
            self.used["N"] = N
        else:
            try:
                self._use("N", N, self._states, self._inputs)
            except ShapeError as error:
                hint = f"If it is no cross weight, say so with {role_option('N', None)}."
                raise ShapeError(f"{error} {hint}") from None

    def _read_noise(self) -> None:
        """Take the noise. Under a letter such as E or H it is only a guess, and may be ignored."""
        if not (noise := self._roles.find("noise")):
            return
        name, states = normalised(noise.name), self._states
        certain = self._roles.is_explicit("noise", noise) or name.startswith("noise")
        if certain and (noise.scalar is not None or (noise.array.ndim == 1 and states > 1)):
            # JumpSystem takes a number as it is, and explains why a vector is ambiguous.
            self.used["noise"] = noise
            self._arguments["noise"] = noise.array if noise.scalar is None else noise.scalar
            return
        source_counts = self.layout.possible_sizes(noise, rows=states) if noise.usable else []
        if certain and not source_counts:
            raise ShapeError(
                f"{noise.label} is {noise.shape_text}, but the noise should be a number, a matrix "
                f"of {states} rows, or one such matrix for each mode."
            )
        # A lone number named h or e is more likely a step length or an error.
        if not source_counts or (noise.scalar is not None and noise.has_lower_case_name):
            hint = f"if it is the noise, say so with {role_option('noise', noise.label)}"
            self._ignore(noise, f"it is {noise.shape_text}; {hint}")
            return
        sources = source_counts[0]
        if len(source_counts) > 1 and self._file_drops_axes:
            sources = source_counts[-1]
            self._warn_of_two_shapes(noise, "a column for each mode", "one matrix for all modes")
        check_system_size(self.layout.modes, states, self._inputs, sources)
        is_one_column = self._use("noise", noise, states, sources).shape == (1, states, 1)
        # E is the usual name, but one column of that name may be the eigenvalues from dlqr.
        if not certain and (name not in ("e", "es", "bw") or is_one_column):
            hint = f"If it is not, use {role_option('noise', None)}."
            self.warnings.append(f"{noise.label} was taken as the noise matrix. {hint}")

    def _ignore(self, variable: Variable, reason: str) -> None:
        self.set_aside[variable.name] = reason
        self.warnings.append(f"{variable.label} was ignored: {reason}.")

    def _warn_of_two_shapes(self, variable: Variable, chosen: str, other: str) -> None:
        hint = "Store it with three axes to settle that."
        self.warnings.append(f"{variable.label} was read as {chosen}, but could be {other}. {hint}")


def _output_weights(C: Array, D: Array) -> dict[str, Array]:
    C, D = real_array("C", C), real_array("D", D)
    return {"Q": C.swapaxes(1, 2) @ C, "R": D.swapaxes(1, 2) @ D, "N": C.swapaxes(1, 2) @ D}
