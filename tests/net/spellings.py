"""A case typed into msgen, as a model and a problem, in its usual spelling or in another."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp
from net.calculus import Calculus
from net.terms import DEGREES, Equation, add

import msgen
from msgen import d, dt

COORDS = (msgen.x, msgen.y, msgen.z)
TABLE_POINTS = {1: 121, 2: 61, 3: 31}  # along each axis, by the number of axes


def real_and_imaginary(expression):
    """The two parts of an expression in which everything but i is real."""
    expanded = sp.expand(expression)
    return [expanded.subs(sp.I, 0), expanded.coeff(sp.I)]


@dataclass(frozen=True)
class Condition:
    """value · f + slope · f′ is given on the walls across one direction, for the field f with this index."""

    index: int
    direction: int
    value: object
    slope: int


class Symbols(Calculus):
    """The operations of an equation, in SymPy."""

    i = sp.I
    t = msgen.t

    def __init__(self, case, draws, spelling, parameters):
        super().__init__(case, sp, parameters)
        self.coords = COORDS[: case.dimension]
        self.spelling = spelling
        self.ranges = dict(zip(self.coords, draws.domain, strict=True))
        self.ranges[self.t] = (draws.t_start - 0.1, draws.t_end + 0.1)
        self.tables = {}

    def number(self, fraction):
        return sp.Rational(fraction)

    def diff(self, f, direction=0, order=1):
        return f.diff(self.coords[direction], order)

    def conjugate(self, f):
        if self.family.complex and self.spelling != "real_pair":
            return sp.conjugate(f)
        return f.subs(sp.I, -sp.I)

    def density(self, f):
        if self.family.complex and isinstance(f, sp.Function | sp.Derivative):
            return sp.Abs(f) ** 2
        return sp.expand(f * self.conjugate(f))

    def multiply(self, symbol, f):
        if symbol is None:
            return msgen.integral(f) / msgen.integral(1)
        if self.spelling == "derivatives":
            return -symbol(self, 1) * self.laplacian(f)
        operators = {
            1: lambda kx: symbol(self, kx**2),
            2: lambda kx, ky: symbol(self, kx**2 + ky**2),
            3: lambda kx, ky, kz: symbol(self, kx**2 + ky**2 + kz**2),
        }
        operator = msgen.multiplier(operators[self.case.dimension])
        if self.spelling == "real_pair" and f.has(sp.I):
            real, imaginary = real_and_imaginary(f)
            return operator(real) + sp.I * operator(imaginary)
        return operator(f)

    def measured(self, place, formula):
        """The formula, or a table of it if the case has its table in this place."""
        if self.case.table != place or self.spelling == "formula":
            return formula
        if formula not in self.tables:
            axes = [axis for axis in self.ranges if formula.has(axis)]
            points = {axis: np.linspace(*self.ranges[axis], TABLE_POINTS[len(axes)]) for axis in axes}
            values = sp.lambdify(axes, formula)(*np.meshgrid(*points.values(), indexing="ij"))
            self.tables[formula] = msgen.tabulated(points, values, name=f"V{len(self.tables)}")
        return self.tables[formula]


class Spelling:
    """One way to type a case. `spelling` and `names` are values of those axes; None is the usual spelling."""

    def __init__(self, case, draws, spelling=None, names="plain"):
        self.case = case
        self.draws = draws
        self.spelling = spelling
        self._spare_names = iter(draws.names) if names == "awkward" else None

        self._noise_name = self._name("W")

        # Python functions among the data get the amplitude by its name, which must therefore stay a word.
        self.symbols = {"amplitude": sp.Symbol("amplitude", real=True)}
        for name in draws.values:
            self.symbols.setdefault(name, sp.Symbol(self._name(name), real=True))
        coefficients = dict(self.symbols)
        if spelling == "numbers":
            coefficients = {name: sp.Float(value) for name, value in draws.values.items()}
        self.calculus = Symbols(case, draws, spelling, coefficients)
        self.equation = Equation(case, self.calculus)
        self.family = self.equation.family
        self.second_order = self.family.second_order and spelling != "first_order"

        # Each entry of the state is one field, or a real and an imaginary one, or a velocity.
        self.parts = []
        self.labels = []  # the names of the parts in a result
        for name in self.family.names:
            if self.second_order and self.parts:
                self.parts.append([self.parts[0][0].diff(msgen.t)])
                self.labels.append([f"{self.labels[0][0]}_t"])
                continue
            plain = [f"{name}_re", f"{name}_im"] if spelling == "real_pair" else [name]
            self.labels.append([self._name(label) for label in plain])
            self.parts.append([self._field(label) for label in self.labels[-1]])
        self.state = [parts[0] + sp.I * parts[1] if len(parts) == 2 else parts[0] for parts in self.parts]
        self.fields = [part for parts in self.parts for part in parts if not isinstance(part, sp.Derivative)]

    def _name(self, plain):
        return plain if self._spare_names is None else next(self._spare_names)

    def _field(self, name):
        is_complex = self.family.complex and self.spelling != "real_pair"
        return msgen.fields([name], coords=self.calculus.coords, complex=is_complex)[0]

    def _split(self, expression):
        """An expression for an entry of the state, as one for each of its parts."""
        return real_and_imaginary(expression) if self.spelling == "real_pair" else [expression]

    # The model

    @cached_property
    def model(self):
        return self._from_action() if self.spelling == "action" else self._from_equations()

    def _defaults(self, *expressions):
        """The values of the parameters that the expressions hold."""
        held = set().union(*(sp.sympify(expression).free_symbols for expression in expressions))
        if self.case.multiplier in ("smooth", "fractional") and self.spelling != "numbers":
            held.add(self.symbols["alpha"])
        return {symbol: self.draws.values[name] for name, symbol in self.symbols.items() if symbol in held}

    def _differential(self, index, noise):
        """Σ mode dW for one of the noises."""
        name = self._noise_name if len(self.equation.noises) == 1 else f"{self._noise_name}{index}"
        if noise.shape == "white":
            return msgen.wiener([name], modes="white")[0]
        modes = self.equation.modes(noise)
        if not noise.is_field:
            return modes[0] * msgen.wiener([name])[0]
        if self.spelling != "mode_by_mode" and noise.typed == "vectors":
            other = self.calculus.wave(2)
            return sum(msgen.wiener([name], modes=[(mode - other, other) for mode in modes])[0])
        if self.spelling != "mode_by_mode" and noise.typed == "filtered":
            rougher = [mode - self.calculus.laplacian(mode) for mode in modes]
            smooth = msgen.multiplier(lambda *k: 1 / (1 + sum(each**2 for each in k)))
            return smooth(msgen.wiener([name], modes=rougher)[0])
        if self.spelling != "mode_by_mode":
            return msgen.wiener([name], modes=modes)[0]
        return sum(mode * msgen.wiener([f"{name}m{number}"])[0] for number, mode in enumerate(modes))

    def _ito_correction(self):
        """What Itô's drift gains in Stratonovich's form: −½ Σ g′g, over the response g to each mode."""
        epsilon = sp.Dummy(real=True)
        correction = [0] * len(self.state)
        for noise in self.equation.noises:
            if noise.shape == "white":
                continue  # it is taken only where it does not kick its own coefficient
            for mode in self.equation.modes(noise):
                kicks = self.equation.response(noise, mode, self.state)
                moved = add(self.state, [epsilon * kick for kick in kicks])
                rates = self.equation.response(noise, mode, moved)
                correction = add(correction, [-sp.diff(rate, epsilon).subs(epsilon, 0) / 2 for rate in rates])
        return correction

    def _from_equations(self):
        drift = self.equation.drift(self.state)
        if self.spelling == "stratonovich":
            drift = add(drift, self._ito_correction())
        changes = [rate * dt for rate in drift]
        for index, noise in enumerate(self.equation.noises):
            differential = self._differential(index, noise)
            changes = add(changes, self.equation.response(noise, differential, self.state))

        sides = []
        for parts, change in zip(self.parts, changes, strict=True):
            differentials = [d(self.family.under_d(self.calculus, part)) for part in parts]
            sides += zip(differentials, self._split(change), strict=True)
        if self.second_order:
            sides = sides[1:]  # du = uₜ dt goes without saying
        equations = [sp.Eq(left, right) for left, right in sides]

        residuals = [left - right for left, right in sides]
        fields = self.fields
        if self.spelling == "scaled":
            factor = 2 * sp.I if self.family.complex else sp.Rational(-3, 2)
            equations = [
                factor ** (1 + index) * residual for index, residual in enumerate(reversed(residuals))
            ]
            fields = fields[::-1]
        if self.spelling == "mixed":
            equations = [residuals[0] + residuals[1], residuals[0] - 2 * residuals[1]]
        ito = self.case.calculus == "ito" and self.spelling != "stratonovich"
        return msgen.Model.from_equations(equations, fields, self._defaults(*residuals), ito=ito)

    def _energy(self, degree, field, gradient):
        """The energy density whose gradient is this one, which is homogeneous of this degree in the field."""
        if not self.family.complex:
            return field * gradient / (degree + 1)
        if degree == 0:
            return (field + sp.conjugate(field)) * gradient
        return 2 * sp.conjugate(field) * gradient / (degree + 1)

    def _from_action(self):
        family, equation = self.family, self.equation
        potential = (
            msgen.fields("Phi Lambda", coords=self.calculus.coords) if family.conservation_form else ()
        )
        positions = family.positions(self.state)
        action = family.action(self.calculus, self.state, potential)
        for degree, gradient in equation.gradients():
            action -= sum(self._energy(degree, field, gradient(field)) for field in positions) * dt

        rates = equation.forcing(self.state)
        if self.case.calculus == "ito":
            rates = add(rates, self._ito_correction())
        changes = [rate * dt for rate in rates]
        for index, noise in enumerate(equation.noises):
            differential = self._differential(index, noise)
            kicks = equation.response(noise, differential, self.state)
            if family.conservation_form or (noise.effect == "transport" and noise.shape != "uniform"):
                changes = add(changes, kicks)
            elif noise.carries:
                action -= family.pairing(self.calculus, self.state, kicks)
            else:
                gradients = equation.noise_gradients(noise, self.state)
                for field, gradient in zip(positions, gradients, strict=True):
                    action -= self._energy(DEGREES[noise.effect], field, gradient) * differential

        forces = family.forces(self.calculus, self.state, potential, changes)
        forces = {field: force for field, force in forces.items() if force != 0}
        defaults = self._defaults(action, *forces.values())
        return msgen.Model(action, [*self.fields, *potential], defaults, forces=forces)

    # The problem

    @cached_property
    def problem(self):
        draws = self.draws
        values = {"amplitude": draws.values["amplitude"]}
        if self.calculus.boundary.ends != "mirror":
            values["h"] = draws.values["h"]
        return msgen.Problem(
            domain=dict(zip(self.calculus.coords, draws.domain, strict=True)),
            cells=draws.cells,
            initial=self.initial(self.case.start),
            t_start=draws.t_start,
            t_end=draws.t_end,
            dt=draws.dt,
            boundary=self._boundary(),
            parameters={self.symbols[name]: value for name, value in (values | draws.swept).items()},
        )

    def initial(self, start):
        """The initial data, in the form that this value of the axis `start` names."""
        calculus = self.calculus
        amplitude = self.symbols["amplitude"]
        formulas = {}
        for index, parts in enumerate(self.parts):
            real, imaginary = (calculus.start(index, weights) for weights in self.draws.weights[index])
            real = amplitude * calculus.measured("initial", real)
            if len(parts) == 2:
                formulas |= {parts[0]: real, parts[1]: imaginary / 2}
            else:
                formulas[parts[0]] = real + sp.I * imaginary / 2 if self.family.complex else real
        if start == "formula":
            return formulas

        arguments = [*calculus.coords, amplitude]
        functions = {part: sp.lambdify(arguments, formula) for part, formula in formulas.items()}
        if start == "random":
            first = self.parts[0][0]
            rng = sp.Symbol("rng")
            formula = formulas[first] + sp.Function("draw")(rng) * calculus.start(0, [1, 0, 0])
            modules = [{"draw": lambda rng: rng.uniform(-0.2, 0.2)}, "numpy"]
            functions[first] = sp.lambdify([*arguments, rng], formula, modules)
        return functions

    def conditions(self):
        """Yield a Condition for each field and each direction in which it needs one."""
        calculus = self.calculus
        second_derivatives = self.case.force == "viscosity" or self.case.multiplier == "polynomial"
        for index in range(len(self.family.positions(self.parts))):
            for direction in calculus.walls:
                if direction in calculus.odd_directions(index):
                    yield Condition(index, direction, value=1, slope=0)
                elif direction > 0 or second_derivatives or not self.family.first_order_in_x:
                    value = self.symbols["h"] if calculus.boundary.ends == "robin" else 0
                    yield Condition(index, direction, value, slope=1)

    def key(self, condition, part):
        return condition.value * part + condition.slope * self.calculus.diff(part, condition.direction)

    def _boundary(self):
        if not self.calculus.walls:
            return msgen.Periodic()
        values = {}
        for condition in self.conditions():
            for part in self.parts[condition.index]:
                values.setdefault(self.key(condition, part), {})[COORDS[condition.direction]] = 0
        if self.calculus.boundary.ends == "driven":
            drive = self.symbols["h"] * sp.sin(3 * (msgen.t - self.draws.t_start)) ** 3
            values[self.parts[0][0]] = {msgen.x: (drive, 0)}
        return msgen.Dirichlet(values)

    # Results

    @property
    def observables(self):
        return {"size": sum(self.calculus.density(entry) for entry in self.family.positions(self.state))}

    def variables(self, result):
        """The result's variable for each part of the state, found by its original name."""
        fields = result.filter_by_attrs(role="field", statistic=None).data_vars.values()
        by_label = {variable.attrs["long_name"]: variable for variable in fields}
        return {
            part: by_label[label]
            for parts, labels in zip(self.parts, self.labels, strict=True)
            for part, label in zip(parts, labels, strict=True)
        }

    def read(self, result):
        """The state in a result, as an array by member, time, entry and point."""
        variables = self.variables(result)
        entries = []
        for parts in self.parts:
            values = [variables[part].values for part in parts]
            entries.append(values[0] + 1j * values[1] if len(values) == 2 else values[0])
        return np.stack(entries, axis=2)
